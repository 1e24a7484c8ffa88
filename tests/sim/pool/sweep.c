#include "sweep.h"

#include "../paths.h"

#include <assert.h>
#include <stdio.h>

enum { STRIDE = 149 /* Prime to the steps. It spreads a short run over them all. */ };

struct counts {
    atomic_ulong strikes[FAULTS], ends, most_steps;
};

static struct counts *counts_of(const struct sweep *sweep, unsigned subject, bool is_attached)
{
    assert(sweep->subjects * sizeof(struct counts[2]) <= OWN_COUNTS * sizeof(atomic_ulong));
    return (struct counts *)paths_own_counts() + 2 * (size_t)subject + is_attached;
}

struct strike sweep_strike(const struct sweep *sweep, uint64_t seed)
{
    uint64_t cases = 2 * (uint64_t)sweep->subjects;
    uint64_t column = seed % (cases * sweep->faults), row = seed / cases / sweep->faults;
    unsigned subject = (unsigned)(column % cases / 2);
    unsigned steps = sweep->own_steps ? sweep->own_steps[subject] : sweep->steps;
    return (struct strike){.subject = subject,
                           .is_attached = column % 2,
                           .fault = (enum fault)(column / cases),
                           .step = 1 + (unsigned)((row + column) * STRIDE % steps)};
}

uint64_t sweep_opening(const struct sweep *sweep, uint64_t seed)
{
    uint64_t cases = 2 * (uint64_t)sweep->subjects;
    return seed / (cases * sweep->faults * sweep->steps) * cases + seed % cases;
}

void sweep_count(const struct sweep *sweep, const struct strike *strike, unsigned steps)
{
    struct counts *counts = counts_of(sweep, strike->subject, strike->is_attached);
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
bool sweep_report(const struct sweep *sweep)
{
    static const char *const FAULT_NAMES[] = {"client killed", "server killed",  "power cut",
                                              "disk full",     "holder killed",  "server cut off",
                                              "failed sync",   "client cut off", "server paused"};
    bool all = true;
    for (unsigned i = 0; i < 2 * sweep->subjects; i++) {
        const struct counts *counts = counts_of(sweep, i / 2, i % 2);
        char prefix[64], end[64];
        snprintf(prefix, sizeof prefix, "%s, %sattached: ", sweep->names[i / 2], i % 2 ? "" : "un");
        for (unsigned fault = 0; fault < sweep->faults; fault++)
            all &= paths_show(counts->strikes[fault], prefix, FAULT_NAMES[fault]);
        snprintf(end, sizeof end, "ends first, after at most %lu steps", counts->most_steps);
        all &= paths_show(counts->ends, prefix, end);
    }
    return all;
}
