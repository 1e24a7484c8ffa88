/* Faults that strike a command at one of its steps. A step is an AT_OPERATION milestone. */
#ifndef SIM_POOL_STRIKES_H
#define SIM_POOL_STRIKES_H

#include "jbodctl.h"

/* A family may use only the first so many. */
enum fault {
    KILL_CLIENT,
    KILL_SERVER,
    CUT_POWER,
    FILL_DISK,
    KILL_HOLDER,
    ISOLATE_SERVER,
    FAIL_SYNC,
    SILENCE_CLIENT,
    PAUSE_SERVER,
    FAULTS
};

/* Returns how many steps the command has taken: fewer than `step` if it has ended. */
unsigned await_step(unsigned step);
/* The fault falls on the server that took the step. */
void strike_now(enum fault fault, struct job *command);
/* Mostly strikes, with any fault, at some step up to `last_step`. */
void maybe_strike(struct job *command, unsigned last_step);

#endif
