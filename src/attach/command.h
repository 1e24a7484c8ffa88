/* The command line of an attachment's nbdkit, made from the user's parameters. */
#ifndef JBOD_ATTACH_COMMAND_H
#define JBOD_ATTACH_COMMAND_H

#include "attach/record.h"

enum { MAX_PARAMETERS = 200, FOREVER = -1 };

struct attach_options {
    int index;
    const char *name, *plugin, *pool; /* Each may be NULL. */
    bool read_only;
    char *const *parameters;
    size_t parameter_count;
};

struct command_line {
    /* Each ends with NULL. `trial` only loads the plugin and parses its parameters. */
    const char *serve[MAX_PARAMETERS + 16], *trial[MAX_PARAMETERS + 16];
    int64_t reconnect_ms; /* Or FOREVER. */
    const char *on_event; /* Or NULL. */
    bool is_scratch;
    char text[256 * 1024]; /* Holds the words. */
    size_t used;
};

/* Finds what is wrong with the options before anything is done. */
int command_check(const struct attach_options *options, struct error *err);
/* The name of the link: --name, else the volume's, else empty. */
const char *command_link_name(const struct attach_options *options);
/* The command works from any directory. Notes the parameters that the record holds. */
int command_compose(const struct attach_options *options, struct record *record,
                    struct command_line *command, struct error *err);

#endif
