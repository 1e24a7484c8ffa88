/* Holds several threads, together, to a rate. */
#ifndef JBOD_DELTA_THROTTLE_H
#define JBOD_DELTA_THROTTLE_H

#include <stdatomic.h>
#include <stdint.h>

/* The rest starts as zeros. */
struct throttle {
    uint64_t rate;               /* Bytes a second, or 0 for no limit. */
    const atomic_bool *stopping; /* Optional: cuts a wait short. */
    _Atomic int64_t due_us;
};

/* Waits until `bytes` more may pass. */
void throttle_wait(struct throttle *throttle, uint64_t bytes);

#endif
