/* A fault at each step of each command.
 *
 * Seeds with the same opening play the very same events until the fault. So a block of
 * 2 * subjects * faults * steps seeds takes one execution of each command, attached and not, and
 * strikes it at every step, with every kind of fault. */
#ifndef SIM_POOL_SWEEP_H
#define SIM_POOL_SWEEP_H

#include "strikes.h"

struct sweep {
    unsigned subjects; /* The commands. */
    const char *const *names;
    unsigned faults, steps;
    const unsigned *own_steps; /* Optional: for each subject, and at most `steps`. */
};

struct strike {
    unsigned subject;
    bool is_attached;
    enum fault fault;
    unsigned step; /* From 1. */
};

struct strike sweep_strike(const struct sweep *sweep, uint64_t seed);
uint64_t sweep_opening(const struct sweep *sweep, uint64_t seed);
/* `steps` is how many the command has taken: fewer than the strike's if it ended first. */
void sweep_count(const struct sweep *sweep, const struct strike *strike, unsigned steps);
bool sweep_report(const struct sweep *sweep);

#endif
