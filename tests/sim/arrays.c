/* The schedules of raw JBODs and arrays: a cluster is made, suffers, recovers, and is audited. */
#include "audit.h"
#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "operator.h"
#include "os/dice.h"
#include "paths.h"
#include "repertoire.h"

static const struct step *const TABLES[] = {SERVER_STEPS,  DISK_STEPS,     WRITER_STEPS,
                                            COMMAND_STEPS, SNAPSHOT_STEPS, NULL};

static const struct path PATHS[] = {
    {"a link breaks", "; reconnecting"},
    {"a link is made again", "is connected again"},
    {"a server returns with other data", "refusing to use it"},
    {"a lease expires", "has expired"},
    {"a start is refused as busy", "stop that client first"},
    {"a start lacks a member", "degraded=true"},
    {"a start finds only stale members", "only stale members"},
    {"a start finds diverged members", "have diverged"},
    {"a diverged member is shut out", "has diverged from"},
    {"a start follows a crash", "not stopped cleanly"},
    {"copies are made equal", "equal again"},
    {"a member is dropped", "is faulty"},
    {"a resync by the bitmap", "the bitmap marks"},
    {"a full rebuild", "a full rebuild"},
    {"a resync is held up", "resync is held up"},
    {"a member catches up", "is in sync"},
    {"a spare takes over", "takes over"},
    {"a replacement ends", "has replaced"},
    {"a server is followed to another address", "has moved to"},
    {"a start finds a member that was not named", "looking for it there"},
    {"a full member is kept out", " is full"},
    {"a spare does not answer", "a spare is unreachable"},
    {"a member is removed", "is removed"},
    {"a rebuild goes on after a restart", "its rebuild goes on"},
    {"a restored member is noticed at a start", "snapshot, and is out of date"},
    {"a restored member is noticed in service", "data: it was restored"},
    {"a failed member stays out after a restart", "was failed by the operator"},
    {"a member is salvaged", "warning: salvaging"},
    {"a takeover fails", "cannot be labelled"},
    {"a server loses unflushed writes", "the next flush will fail"},
    {"a restart under a client is refused", "cannot resume"},
    {"a server examines what a crash left", "were changing at a crash"},
    {"a damaged header is found", "label or bitmap of"},
    {"an export grows", "the export has grown"},
    {"a growth is cut short", "growth that did not finish"},
    {"a raw export becomes a mirror", "is now a mirror"},
    {"write-back fails", "write-back failed"},
    {"write-back data is lost at shutdown", "unwritten at shutdown"},
    {0},
};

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
    enum milestone milestone = (enum milestone)below(AT_LOG_LINE + 1);
    await_milestone(milestone, (unsigned)any_scale(1, milestone == AT_ANY_STEP ? 1000 : 24),
                    deadline);
}

static void direct(uint64_t seed)
{
    (void)seed;
    cluster_plan();
    EACH_JBOD (jbod)
        jbod_start(jbod);
    EACH_JBOD (jbod)
        jbod_await_start(jbod);
    if (cluster.plan.level)
        create_array();
    rest(50 * MS);
    nbdkit_await_start(operator_start(0, false));

    repertoire_choose(TABLES);
    for (unsigned steps = 3 + below(cluster.plan.classic ? 4 : 24); steps; steps--) {
        await_next_step();
        repertoire_take_step();
    }
    await_next_step();
    operator_settle();
    audit();
}

const struct family ARRAYS = {"arrays", direct, TABLES, PATHS, .report = paths_report_events};
