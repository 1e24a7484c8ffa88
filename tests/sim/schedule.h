/* One schedule: a cluster is made, suffers, recovers, and is audited. */
#ifndef SIM_SCHEDULE_H
#define SIM_SCHEDULE_H

#include <stdint.h>

/* `without` lists the names of steps to leave out, between commas. Returns a digest of every switch
 * of threads, log line and value read; trace_violation says whether it failed. */
uint64_t schedule_play(uint64_t seed, const char *without);

#endif
