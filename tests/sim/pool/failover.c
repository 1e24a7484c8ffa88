/* The schedules of failover: one volume with three voters, a few faults, and holders that stand by.
 * They are short, so that a run can have a million. The model checks safety; progress.c the rest.
 */
#include "failover.h"
#include "../load.h"
#include "../os/dice.h"
#include "../os/trace.h"
#include "../repertoire.h"
#include "../schedule.h"
#include "disks.h"
#include "faults.h"
#include "holder.h"
#include "ledger.h"

struct failover failover;

static const struct step *const TABLES[] = {FAILOVER_STEPS, NULL};

static const struct path PATHS[] = {
    {"a standby finds the volume held", "it is attached by"},
    {"a start has no majority", "there is no majority"},
    {"a start finds only stale copies", "only stale members"},
    {"a start labels too few", "cannot be labelled"},
    {"a holder has no majority", "the volume has no majority"},
    {"a holder is deposed", "a holder is deposed"},
    {"a lease expires", "has expired"},
    {"a copy is dropped", "the array is degraded"},
    {"a witness is missed", "the volume is degraded"},
    {"a copy catches up", "is in sync"},
    {"a restored voter is noticed", "restored"},
    {"a voter is replaced", "has replaced"},
    {"a voter is removed", "is removed"},
    {0},
};

static void direct(uint64_t seed)
{
    (void)seed;
    failover = (struct failover){0};
    ledger_reset();
    servers_begin(one_in(4) ? 4 : 3);
    servers_await_start();
    command_must_succeed((struct job){CREATE, .new_name = FAILOVER_VOLUME, .size = 16 * KIB,
                                      .copies = one_in(3) ? 3 : 2});
    nbdkit_await_start(holder_start(FAILOVER_VOLUME, false));
    if (!any_holder())
        violation("a new volume cannot be attached: %s", cluster.refusal.text);
    failover.volume = ledger.accounts->id;
    if (one_in(4))
        failover_back_up(); /* So early that it is soon noticeably old. */

    repertoire_choose(TABLES);
    for (unsigned steps = 1 + below(one_in(8) ? 8 : 3); steps; steps--) {
        load_burst(1 + below(4));
        await_milestone((enum milestone)ONE_OF(AT_OPERATION, AT_LABEL, AT_PROMISE), 1 + below(6),
                        now + any_scale(10 * MS, 1500 * MS));
        repertoire_take_step();
    }
    load_burst(4);
    rest(any_scale(MS, 1500 * MS));
    TRACE("the audit begins");
    progress_await_service();
}

const struct family FAILOVER = {"failover", direct, TABLES, .paths = PATHS};
