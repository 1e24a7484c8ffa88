#include "sweep.h"

#include "../paths.h"

#include <stdio.h>

enum {
    CASES = 2 * SWEPT_VERBS,
    STRIDE = 149, /* Prime to SWEPT_STEPS. It spreads a short run over all the steps. */
};

struct counts {
    atomic_ulong strikes[SWEPT_FAULTS], ends, most_steps;
};

_Static_assert(CASES * sizeof(struct counts) <= OWN_COUNTS * sizeof(atomic_ulong), "they fit");

static struct counts *counts_of(enum verb verb, bool is_attached)
{
    return (struct counts *)paths_own_counts() + 2 * (size_t)verb + is_attached;
}

struct strike sweep_strike(uint64_t seed)
{
    uint64_t column = seed % ((uint64_t)CASES * SWEPT_FAULTS);
    uint64_t row = seed / CASES / SWEPT_FAULTS;
    return (struct strike){.verb = (enum verb)(column % CASES / 2),
                           .is_attached = column % 2,
                           .fault = (enum fault)(column / CASES),
                           .step = 1 + (unsigned)((row + column) * STRIDE % SWEPT_STEPS)};
}

uint64_t sweep_opening(uint64_t seed)
{
    return seed / SWEEP_SEEDS * CASES + seed % CASES;
}

void sweep_count(const struct strike *strike, unsigned steps)
{
    struct counts *counts = counts_of(strike->verb, strike->is_attached);
    if (steps == strike->step) {
        counts->strikes[strike->fault]++;
        return;
    }
    counts->ends++;
    for (unsigned long most = counts->most_steps; most < steps;)
        if (atomic_compare_exchange_weak(&counts->most_steps, &most, steps))
            break;
}

/* A command that never ends before its fault has steps that the sweep does not reach. */
bool sweep_report(void)
{
    static const char *const FAULT_NAMES[] = {"client killed", "server killed", "power cut",
                                              "disk full"};
    bool all = true;
    for (unsigned i = 0; i < CASES; i++) {
        const struct counts *counts = counts_of((enum verb)(i / 2), i % 2);
        char prefix[64], end[64];
        snprintf(prefix, sizeof prefix, "%s, %sattached: ", VERB_NAMES[i / 2], i % 2 ? "" : "un");
        for (unsigned fault = 0; fault < SWEPT_FAULTS; fault++)
            all &= paths_show(counts->strikes[fault], prefix, FAULT_NAMES[fault]);
        snprintf(end, sizeof end, "ends first, after at most %lu steps", counts->most_steps);
        all &= paths_show(counts->ends, prefix, end);
    }
    return all;
}
