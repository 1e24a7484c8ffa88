#include "schedule.h"

#include "audit.h"
#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "operator.h"
#include "os/dice.h"
#include "os/heap.h"
#include "os/network.h"
#include "paths.h"
#include "steps.h"

enum { MAX_KINDS = 64 };

static const char *left_out;

struct repertoire {
    const struct step *steps[MAX_KINDS];
    unsigned weights[MAX_KINDS], count, total;
};

static bool is_left_out(const char *name)
{
    size_t length = strlen(name);
    for (const char *at = left_out; (at = strstr(at, name)); at += length)
        if ((at == left_out || at[-1] == ',') && (!at[length] || at[length] == ','))
            return true;
    return false;
}

/* Each schedule drops some kinds of step and favours others, which finds more than an even mix. */
static void add_steps(struct repertoire *repertoire, const struct step *step)
{
    for (; step->name; step++) {
        unsigned weight = step->weight * (step->weight >= 10 ? 1 : (unsigned)ONE_OF(0, 0, 1, 1, 4));
        repertoire->steps[repertoire->count] = step;
        repertoire->weights[repertoire->count++] = repertoire->total +=
            is_left_out(step->name) ? 0 : weight;
    }
}

static void take_step(const struct repertoire *repertoire)
{
    for (int tries = 0; tries < 32 && repertoire->total; tries++) {
        unsigned lot = below(repertoire->total), i = 0;
        while (lot >= repertoire->weights[i])
            i++;
        if (repertoire->steps[i]->take()) {
            paths_step(repertoire->steps[i]->name);
            return;
        }
    }
}

/* Plain chance would seldom strike between two writes of a label. */
static void await_next_step(void)
{
    if (one_in(3)) {
        load_burst(1 + below(30));
        rest(one_in(24) ? 11 * SECOND : any_scale(30 * MS, 3 * SECOND));
    }
    if (!one_in(4))
        load_burst(1 + below(40));
    int64_t deadline = now + any_scale(50 * MS, 2 * SECOND);
    enum milestone milestone = (enum milestone)below(MILESTONES);
    await_milestone(milestone, (unsigned)any_scale(1, milestone == AT_ANY_STEP ? 1000 : 24),
                    deadline);
}

static void *direct(void *unused)
{
    cluster_plan();
    EACH_JBOD (jbod)
        jbod_start(jbod);
    EACH_JBOD (jbod)
        jbod_await_start(jbod);
    if (cluster.plan.level)
        create_array();
    rest(50 * MS);
    nbdkit_await_start(operator_start(0, false));

    struct repertoire repertoire = {0};
    static const struct step *const TABLES[] = STEP_TABLES;
    for (size_t i = 0; i < COUNT_OF(TABLES); i++)
        add_steps(&repertoire, TABLES[i]);
    for (unsigned steps = 3 + below(cluster.plan.classic ? 4 : 24); steps; steps--) {
        await_next_step();
        take_step(&repertoire);
    }
    await_next_step();
    operator_settle();
    audit();
    scheduler_stop();
    return unused;
}

uint64_t schedule_play(uint64_t seed, const char *without)
{
    left_out = without;
    dice_seed(seed);
    network_reset();
    model_reset();
    uint64_t digest = scheduler_run(process_new(network_host(0), "director", NULL), direct);
    processes_forget();
    world_free_all();
    return digest;
}
