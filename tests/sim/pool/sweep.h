/* A fault at each step of each command. A step is an AT_OPERATION milestone.
 *
 * Seeds with the same opening play the very same events until the fault. So a run of SWEEP_SEEDS
 * takes one execution of each command, and strikes it at every step, with every kind of fault. */
#ifndef SIM_POOL_SWEEP_H
#define SIM_POOL_SWEEP_H

#include "jbodctl.h"

enum fault {
    KILL_CLIENT,
    KILL_SERVER,
    CUT_POWER,
    FILL_DISK,
    SWEPT_FAULTS,
    KILL_HOLDER = SWEPT_FAULTS,
    SILENCE_CLIENT,
    ISOLATE_SERVER,
    PAUSE_SERVER,
    FAULTS
};

enum {
    SWEPT_VERBS = LIST,
    SWEPT_STEPS = 768,
    SWEEP_SEEDS = 2 * SWEPT_VERBS * SWEPT_FAULTS * SWEPT_STEPS
};

struct strike {
    enum verb verb;
    bool is_attached;
    enum fault fault;
    unsigned step; /* From 1. */
};

struct strike sweep_strike(uint64_t seed);
uint64_t sweep_opening(uint64_t seed);
/* `steps` is how many the command has taken: fewer than the strike's if it ended first. */
void sweep_count(const struct strike *strike, unsigned steps);
bool sweep_report(void);

#endif
