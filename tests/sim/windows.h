/* An export may be far larger than the model. The load then keeps to a few windows, which the model
 * sees end to end. Offsets are the model's, except where they are called real. */
#ifndef SIM_WINDOWS_H
#define SIM_WINDOWS_H

#include "cluster.h"

enum { WINDOW = 4 * PAGE };

static inline bool has_windows(void)
{
    return cluster.plan.windows[1];
}

static inline uint64_t real_offset(uint64_t offset)
{
    return has_windows() ? cluster.plan.windows[offset / WINDOW] + offset % WINDOW : offset;
}

/* Of the range that ends there. */
static inline uint64_t real_end(uint64_t end)
{
    return real_offset(end - 1) + 1;
}

/* How much of the model lies before a real offset. */
static inline uint64_t watched_before(uint64_t real)
{
    uint64_t size = 0;
    for (size_t i = 0; i < WINDOWS; i++)
        size += min_u64(WINDOW, real - min_u64(real, cluster.plan.windows[i]));
    return has_windows() ? size : real;
}

/* How much of the range lies in its first window. */
static inline uint64_t within_window(uint64_t offset, uint64_t length)
{
    return has_windows() ? min_u64(length, WINDOW - offset % WINDOW) : length;
}

#endif
