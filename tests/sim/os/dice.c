#include "dice.h"

#include <string.h>

static uint64_t state;

void dice_seed(uint64_t seed)
{
    state = seed;
    state = dice_roll();
}

/* SplitMix64. */
uint64_t dice_roll(void)
{
    uint64_t bits = state += UINT64_C(0x9e3779b97f4a7c15);
    bits = (bits ^ bits >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    bits = (bits ^ bits >> 27) * UINT64_C(0x94d049bb133111eb);
    return bits ^ bits >> 31;
}

void dice_fill(void *bytes, size_t size)
{
    for (size_t done = 0; done < size; done += sizeof(uint64_t)) {
        uint64_t bits = dice_roll();
        memcpy((char *)bytes + done, &bits, min_u64(sizeof bits, size - done));
    }
}

int64_t any_scale(int64_t least, int64_t most)
{
    unsigned doublings = 64 - (unsigned)__builtin_clzll((uint64_t)(most / least));
    int64_t top = most >> below(doublings);
    return top - below((uint64_t)top / 2 + 1);
}
