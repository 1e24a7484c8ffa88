/* A volume with three voters must go on whenever the rule allows it. */
#include "../load.h"
#include "../os/dice.h"
#include "../os/trace.h"
#include "disks.h"
#include "failover.h"
#include "faults.h"
#include "holder.h"

#define RECOVERY_TIME (90 * SECOND) /* A member that flaps is kept out for up to 30 seconds. */

/* Then it is right that nobody serves. */
static bool is_last_copy_lost(void)
{
    struct label label;
    if (!failover.forgetful || !disks_newest_label(&failover.volume, failover.forgetful, &label))
        return false;
    EACH_SERVER (server) {
        const struct roster_entry *entry = roster_entry_on(&label, server);
        if (server != failover.forgetful && entry && entry->state == COPY_IN_SYNC)
            return false;
    }
    return true;
}

/* `volume set` erases a copy that has become the witness. If another voter has forgotten before
 * that witness is labelled again, two of three cannot vote, and it is right that nobody serves. */
static bool have_two_voters_forgotten(void)
{
    struct label label, own;
    if (!failover.forgetful || !disks_newest_label(&failover.volume, failover.forgetful, &label))
        return false;
    EACH_SERVER (server) {
        const struct roster_entry *entry = roster_entry_on(&label, server);
        if (server != failover.forgetful && entry && entry->votes && entry->state == COPY_WITNESS &&
            !disks_read_label(server->host, &failover.volume, &own))
            return true;
    }
    return false;
}

/* A volume with one copy can be moved while its holder is cut off. No server that the holder knows
 * can then depose it. It is in nobody's way, but a standby needs its host if no other is free. */
static void start_standby(void)
{
    if (holder_start(FAILOVER_VOLUME, true))
        return;
    EACH_HOLDER (holder)
        if (is_serving(holder) && holder_is_left_behind(holder)) {
            holder_kill(holder);
            return;
        }
}

/* Gives a holder that has served requests by the deadline, or NULL with the last refusal. */
static struct nbdkit *await_service(int64_t deadline)
{
    for (int64_t began = now; now < deadline;) {
        bool has_standby = false;
        EACH_HOLDER (holder) {
            if (holder->deposed && !holder->process->terminating)
                nbdkit_terminate(holder);
            else if (is_serving(holder) && !holder_check(holder, &cluster.refusal))
                return holder;
            else if (is_serving(holder) && failover.forgetful &&
                     holder_relies_on(holder, failover.forgetful))
                holder_kill(holder); /* It waits for data that is gone, as any mirror would. */
            has_standby |= is_alive(holder) && !holder->serving;
        }
        if (now > began + 2 * SECOND && (is_last_copy_lost() || have_two_voters_forgotten()))
            scheduler_stop();
        if (!has_standby)
            start_standby();
        wait_for(&cluster, now + 500 * MS);
    }
    return NULL;
}

struct nbdkit *progress_await_service(void)
{
    mend_all();
    if (failover.command)
        command_await(failover.command);
    struct nbdkit *holder = await_service(now + RECOVERY_TIME);
    if (!holder)
        violation("no progress: with all well, nobody serves: %s", cluster.refusal.text);
    return holder;
}

static bool becomes_clean(struct nbdkit *holder)
{
    if (failover.may_have_one_copy &&
        command_await(command_start((struct job){SET_COPIES, FAILOVER_VOLUME, .copies = 2})))
        return false;
    if ((failover.forgetful || failover.command) &&
        command_await(command_start((struct job){.verb = REPAIR})))
        return false;
    return is_serving(holder) && !holder->deposed && holder_is_clean(holder);
}

struct nbdkit *progress_await_clean(void)
{
    struct nbdkit *holder = site.is_calm ? any_holder() : NULL;
    if (!holder)
        holder = progress_await_service();
    else if (failover.command)
        command_await(failover.command);
    if (failover.forgetful) /* The holder seems clean until it has noticed. */
        rest(cluster.plan.timeout_ms * MS + SECOND);
    for (int64_t deadline = now + RECOVERY_TIME; !becomes_clean(holder);) {
        rest(300 * MS);
        if (!(holder = await_service(deadline)))
            violation("no progress: with all well, the volume does not become clean");
    }
    failover.command = NULL;
    failover.forgetful = NULL;
    failover.may_have_one_copy = false;
    return holder;
}

void progress_survive_two_deaths(struct nbdkit *holder)
{
    for (int standbys = (int)below(3); standbys; standbys--)
        holder_start(FAILOVER_VOLUME, true);
    load_burst(8);
    await_milestone(one_in(2) ? AT_OPERATION : AT_LABEL, 1 + below(8), now + 50 * MS);
    if (!holder_is_clean(holder)) /* A request that an earlier partition swallowed has timed out. */
        return;
    struct sim_server *server = any_server();
    (one_in(3) ? fault_kill_server : one_in(2) ? fault_cut_power : fault_pause_server)(server);
    if (one_in(2)) /* The holder may have begun to drop it. */
        await_milestone(AT_LABEL, 1 + below(4), now + 50 * MS);
    if (one_in(2))
        fault_switch_off(holder->process->host);
    holder_kill(holder);
    /* Each try of a standby may wait for the silent server more than once. */
    if (!await_service(now + (cluster.plan.lease_ms + 4 * cluster.plan.timeout_ms + 2000) * MS))
        violation("no progress: the holder and %s died, and no standby serves: %s",
                  server->process->name, cluster.refusal.text);
}
