/* The plugin's parameters. Each function reports its own errors to nbdkit and returns 0 or -1. */
#ifndef JBOD_PLUGIN_PARAMETERS_H
#define JBOD_PLUGIN_PARAMETERS_H

#include "export/stack.h"

struct parameters {
    struct stack_options stack;
    char *dir, *control_path, *handover_path, *supervisor_path, *snapshot_dir, *on_event;
    const char *volume, *pool_list; /* nbdkit keeps these strings. */
    struct snapshot_name name;      /* The parts of `volume`. */
    struct address_list pool;
    int64_t wait_ms;
    uint64_t size;
    bool grow, checksums;
    struct psk *psk;
};

/* A client waits for such a start, and must not wait for alerts, snapshots or a standby. */
static inline bool parameters_are_resuming(const struct parameters *parameters)
{
    return parameters->stack.handover && parameters->stack.handover->has_served;
}

extern const char PARAMETERS_HELP[];

void parameters_init(struct parameters *parameters);
int parameters_set(struct parameters *parameters, const char *key, const char *value);
int parameters_check(struct parameters *parameters);
void parameters_free(struct parameters *parameters);

#endif
