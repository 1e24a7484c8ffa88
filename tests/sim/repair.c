#include "repair.h"

#include "cache/cache.h"
#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "os/trace.h"
#include "paths.h"

#include <limits.h>

static unsigned allowed_losses;

static int cure(struct order *order)
{
    struct nbdkit *nbdkit = order->nbdkit;
    if (nbdkit->stack->cache)
        lines_drop(cache_lines(nbdkit->stack->cache), 0, UINT64_MAX, LINE_CLEAN);
    for (uint64_t offset = 0; offset < nbdkit->stack->device.top->size; offset += PAGE) {
        int rc = load_read(nbdkit, offset, PAGE, &order->err);
        bool is_lost = block_is_unreadable(rc);
        if (rc && !is_lost)
            return rc;
        if (is_lost && !allowed_losses--)
            violation("a block is lost, though a good copy existed: %s", order->err.text);
        if (is_lost)
            paths_count(TALLY_LOST_BLOCKS);
        if ((is_lost || model_distrusts(offset)) && load_rewrite(nbdkit, offset, PAGE, &order->err))
            violation("a write does not cure a lost block: %s", order->err.text);
    }
    return 0;
}

static int run(int (*verb)(struct order *))
{
    return nbdkit_await_order(
        nbdkit_order((struct order){.run = verb, .nbdkit = cluster.newest, .force = true}));
}

static bool is_in_service(const struct jbod *jbod)
{
    for (size_t i = 0; i < last_status.count; i++)
        if (jbod_named_in(last_status.members[i].address) == jbod)
            return last_status.members[i].mirror >= 0;
    return false;
}

/* No scrub reaches a JBOD that has left, so it gets new disks before it is used again. */
static void forget_damage(struct jbod *jbod)
{
    if (jbod->damaged && !is_in_service(jbod)) {
        jbod->damaged = false;
        jbod_kill(jbod);
        filesystem_erase(jbod->host);
        jbod_mend(jbod);
        jbod_await_start(jbod);
    }
    filesystem_forget_damage(jbod->host);
    jbod->damaged = jbod->sums_are_damaged = false;
    jbod->disbelieved_pages = 0;
}

static bool count_damage(void)
{
    bool any = false;
    allowed_losses = 0;
    EACH_JBOD (jbod) {
        any |= jbod->damaged;
        if (damage_may_show())
            allowed_losses += jbod->sums_are_damaged
                                  ? USHRT_MAX
                                  : jbod_damaged_pages(jbod, NULL) + jbod->disbelieved_pages;
    }
    return any;
}

void repair_lost_blocks(void)
{
    if (count_damage())
        run(cure);
}

/* Afterwards rot in the sums is either overwritten durably, or there for a scrub to find. */
static bool uncover_rot(void)
{
    EACH_JBOD (jbod) {
        if (jbod->may_hide_rot) {
            jbod->may_hide_rot = false;
            jbod_terminate(jbod);
            jbod_mend(jbod);
            return true;
        }
    }
    return false;
}

bool repair_damage(void)
{
    if (!count_damage())
        return false;
    if (uncover_rot())
        return true;
    run(command_scrub);
    if (run(cure))
        return true;
    model_trust_all();
    EACH_JBOD (jbod)
        forget_damage(jbod);
    return true;
}
