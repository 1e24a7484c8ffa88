/* One schedule, of one of the families. */
#ifndef SIM_SCHEDULE_H
#define SIM_SCHEDULE_H

#include "steps.h"

#include <stdint.h>

/* A recovery path, known by some words in the log. */
struct path {
    const char *name, *words;
};

struct family {
    const char *name;
    void (*direct)(uint64_t seed);   /* The director's thread. */
    const struct step *const *steps; /* Ends with NULL. */
    const struct path *paths;        /* Ends with one that has no name. */
    bool (*report)(void);            /* Optional: the end of paths_report. */
    /* Optional: what seeds the dice at first, so that several schedules can begin alike. */
    uint64_t (*opening)(uint64_t seed);
};

extern const struct family ARRAYS, POOLS, FAILOVER, SNAPSHOTS;

/* `without` lists the names of steps to leave out, between commas. Returns a digest of every switch
 * of threads, log line and value read; trace_violation says whether it failed. */
uint64_t schedule_play(const struct family *family, uint64_t seed, const char *without);

#endif
