/* jbodctl's commands. Each returns the exit status, or exits with a message. */
#ifndef JBOD_JBODCTL_COMMANDS_H
#define JBOD_JBODCTL_COMMANDS_H

#include "array/array.h"
#include "util/json.h"

struct invocation {
    struct address_list operands;
    struct target target;
    const char *control, *level, *source;
    uint64_t chunk;
    bool force, json, repair, no_wait;
};

/* direct.c: these talk to JBOD servers. */
int command_create(const struct invocation *invocation);
int command_examine(const struct invocation *invocation);
int command_probe(const struct invocation *invocation);

/* control.c: these talk to a running plugin. */
int command_status(const struct invocation *invocation);
int command_metrics(const struct invocation *invocation);
int command_add(const struct invocation *invocation);
int command_fail(const struct invocation *invocation);
int command_remove(const struct invocation *invocation);
int command_replace(const struct invocation *invocation);
int command_scrub(const struct invocation *invocation);
int command_wait(const struct invocation *invocation);

/* print.c */
void print_status(json_object *status);
void print_metrics(json_object *status);

#endif
