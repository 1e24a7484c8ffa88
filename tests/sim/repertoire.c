#include "repertoire.h"

#include "os/dice.h"
#include "paths.h"

#include <string.h>

enum { MAX_KINDS = 64 };

static const char *left_out;

static struct {
    const struct step *steps[MAX_KINDS];
    unsigned weights[MAX_KINDS], count, total;
} repertoire;

void repertoire_leave_out(const char *without)
{
    left_out = without;
}

static bool is_left_out(const char *name)
{
    size_t length = strlen(name);
    for (const char *at = left_out; (at = strstr(at, name)); at += length)
        if ((at == left_out || at[-1] == ',') && (!at[length] || at[length] == ','))
            return true;
    return false;
}

/* Each schedule drops some kinds of step and favours others, which finds more than an even mix. */
static void add_steps(const struct step *step)
{
    for (; step->name; step++) {
        unsigned weight = step->weight * (step->weight >= 10 ? 1 : (unsigned)ONE_OF(0, 0, 1, 1, 4));
        repertoire.steps[repertoire.count] = step;
        repertoire.weights[repertoire.count++] = repertoire.total +=
            is_left_out(step->name) ? 0 : weight;
    }
}

void repertoire_choose(const struct step *const *tables)
{
    repertoire.count = repertoire.total = 0;
    while (*tables)
        add_steps(*tables++);
}

void repertoire_take_step(void)
{
    for (int tries = 0; tries < 32 && repertoire.total; tries++) {
        unsigned lot = below(repertoire.total), i = 0;
        while (lot >= repertoire.weights[i])
            i++;
        if (repertoire.steps[i]->take()) {
            paths_step(repertoire.steps[i]->name);
            return;
        }
    }
}
