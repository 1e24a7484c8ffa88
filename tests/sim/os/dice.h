/* The one source of every choice in a schedule. */
#ifndef SIM_OS_DICE_H
#define SIM_OS_DICE_H

#include "util/numbers.h"

#include <stddef.h>

void dice_seed(uint64_t seed);
uint64_t dice_roll(void);
void dice_fill(void *bytes, size_t size);

/* `bound` is from 1 to 2^32. */
static inline uint32_t below(uint64_t bound)
{
    return (uint32_t)((dice_roll() >> 32) * bound >> 32);
}

static inline bool one_in(uint32_t odds)
{
    return below(odds) == 0;
}

/* Up to `most`, with each order of magnitude from `least` about as likely. */
int64_t any_scale(int64_t least, int64_t most);

#define ONE_OF(...)                                                                                \
    ((const int64_t[]){__VA_ARGS__}[below(sizeof((const int64_t[]){__VA_ARGS__}) / 8)])

#endif
