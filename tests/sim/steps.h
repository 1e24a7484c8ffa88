/* What the director can do next: begin or end a fault, start nbdkit, or give a command. */
#ifndef SIM_STEPS_H
#define SIM_STEPS_H

#include <stdbool.h>

struct step {
    const char *name;
    unsigned weight;
    bool (*take)(void); /* Returns false, having done nothing, if it does not fit the situation. */
};

/* Each ends with a step that has no name. */
extern const struct step SERVER_STEPS[], DISK_STEPS[], WRITER_STEPS[], COMMAND_STEPS[],
    SNAPSHOT_STEPS[];

#endif
