/* The operator's commands, given at any time and not waited for. */
#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "operator.h"
#include "os/dice.h"
#include "os/trace.h"
#include "steps.h"

static struct jbod *pick(bool involved)
{
    for (unsigned i = 0, first = below(cluster.jbod_count); i < cluster.jbod_count; i++)
        if (cluster.jbods[(first + i) % cluster.jbod_count].involved == involved)
            return &cluster.jbods[(first + i) % cluster.jbod_count];
    return NULL;
}

/* One at a time, so that their order is known. */
static bool give(int (*run)(struct order *), struct jbod *jbod, struct jbod *other, bool force)
{
    struct nbdkit *nbdkit = cluster.newest;
    if (!jbod || !is_serving(nbdkit) || nbdkit->commands)
        return false;
    return nbdkit_order((struct order){run, nbdkit, jbod, other, .force = force});
}

static bool fail(void)
{
    return cluster.plan.copies > 1 && give(command_fail, pick(true), NULL, false);
}

static bool remove_member(void)
{
    return cluster.plan.copies > 1 && give(command_remove, pick(true), NULL, false);
}

static bool add(void)
{
    EACH_JBOD (jbod)
        if (jbod->held)
            return give(command_add, jbod, NULL, false);
    struct jbod *jbod = pick(one_in(3));
    return cluster.plan.copies > 1 && give(command_add, jbod, NULL, one_in(2));
}

static bool replace(void)
{
    struct jbod *newcomer = pick(false), *old = pick(true);
    struct nbdkit *nbdkit = cluster.newest;
    if (!cluster.plan.level || !give(command_add, newcomer, old, one_in(2)))
        return false;
    if (nbdkit->options.resync_rate && one_in(2)) { /* A slow rebuild notes its place by then. */
        rest(2200 * MS);
        if (is_serving(nbdkit))
            nbdkit_terminate(nbdkit);
    }
    return true;
}

/* Each server answers on two neighbouring ports, so it can also move without a restart. */
static void change_address(struct jbod *jbod)
{
    struct address old = jbod->address;
    bool restarts = !one_in(4);
    address_set(&jbod->address, old.host, (uint16_t)(restarts ? old.port + 2 : old.port ^ 1));
    TRACE("%s moves to %s", old.text, jbod->address.text);
    suspect(jbod);
    if (!restarts)
        return;
    if (one_in(2))
        jbod_cut_power(jbod);
    else
        jbod_terminate(jbod);
    jbod_mend(jbod);
    jbod_await_start(jbod);
}

/* A start that found a member through the labels may know it by its other port. */
static void take_address_from_status(struct jbod *jbod)
{
    struct address other;
    address_set(&other, jbod->address.host, jbod->address.port ^ 1);
    for (size_t i = 0; i < last_status.count; i++)
        if (last_status.members[i].mirror >= 0 &&
            strcmp(last_status.members[i].address, other.text) == 0)
            jbod->address = other;
}

/* Some members or all move, under load, and the operator then has the writer follow each. */
static bool move(void)
{
    if (cluster.plan.classic)
        return false;
    operator_settle();
    struct nbdkit *nbdkit = cluster.newest;
    struct order orders[MAX_JBOD_HOSTS];
    unsigned count = 0;
    bool all = one_in(2);
    load_burst(20);
    EACH_JBOD (jbod) {
        if (!jbod->is_member || (!all && one_in(2)))
            continue;
        await_milestone(AT_ANY_STEP, (unsigned)any_scale(1, 300), now + 100 * MS);
        take_address_from_status(jbod);
        orders[count++] = (struct order){command_follow, nbdkit, jbod, .old = jbod->address};
        change_address(jbod);
    }
    for (unsigned i = 0, first = below(MAX_JBOD_HOSTS); i < count; i++) {
        rest(any_scale(MS, 500 * MS));
        struct order *order = nbdkit_order(orders[(first + i) % count]);
        if (nbdkit_await_order(order) && !order->jbod->has_left) /* A spare may be quicker. */
            violation("a server that has moved is not followed: %s", order->err.text);
    }
    return count;
}

static bool make_mirror(void)
{
    return !cluster.plan.level && give(command_add, pick(false), NULL, one_in(2));
}

static bool grow(void)
{
    struct jbod *newcomer = cluster.plan.level == LEVEL_LINEAR && one_in(2) ? pick(false) : NULL;
    return !cluster.plan.classic && give(command_grow, cluster.jbods, newcomer, one_in(2));
}

/* The last part takes its new size first, and may so be left larger than the next growth asks. */
static void cut_growth_short(void)
{
    await_milestone(AT_SYNC, 1 + below(4ULL * cluster.plan.members), now + SECOND);
    EACH_JBOD (jbod) {
        unsigned number = (unsigned)(jbod - cluster.jbods);
        if (number < cluster.plan.members && number + cluster.plan.copies >= cluster.plan.members) {
            TRACE("the disks of %s fail", jbod->process->name);
            suspect(jbod);
            jbod->host->disk.failing = true;
        }
    }
    rest(200 * MS);
    operator_settle();
    grow();
}

static bool enlarge_and_grow(void)
{
    if (cluster.plan.classic || cluster.jbods->wanted_disks > cluster.plan.disks + 1)
        return false;
    EACH_JBOD (jbod) {
        jbod_enlarge(jbod);
        if (one_in(8)) {
            await_milestone(AT_SYNC, 1 + below(8), now + 20 * MS);
            TRACE("cut the power of %s", jbod->process->name);
            jbod_cut_power(jbod);
            jbod_mend(jbod);
        }
        rest(any_scale(10 * MS, 300 * MS));
    }
    if (!one_in(4))
        operator_settle();
    if (grow() && cluster.plan.chunk && !cluster.plan.patient)
        cut_growth_short();
    return true;
}

static bool scrub(void)
{
    return give(command_scrub, cluster.jbods, NULL, one_in(2));
}

static bool status(void)
{
    return give(command_status, cluster.jbods, NULL, false);
}

static bool settle(void)
{
    operator_settle();
    return true;
}

const struct step COMMAND_STEPS[] = {
    {"fail", 4, fail},     {"remove", 3, remove_member},
    {"add", 5, add},       {"replace", 6, replace},
    {"move", 3, move},     {"make-mirror", 9, make_mirror},
    {"grow", 4, grow},     {"enlarge-and-grow", 2, enlarge_and_grow},
    {"scrub", 2, scrub},   {"status", 3, status},
    {"settle", 3, settle}, {0},
};
