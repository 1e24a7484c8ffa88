/* Faults of the servers and of the network. */
#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "nbdkit.h"
#include "operator.h"
#include "os/dice.h"
#include "os/network.h"
#include "os/trace.h"
#include "steps.h"

/* The guarantees allow a backup to go unnoticed if the writer outlived it by less than this. */
#define BACKUP_WINDOW (2500 * MS)

/* NULL if it is not running. */
static struct jbod *victim_of(const char *fault)
{
    struct jbod *jbod = any_jbod();
    if (!jbod->process->alive)
        return NULL;
    TRACE("%s %s", fault, jbod->process->name);
    suspect(jbod);
    return jbod;
}

static bool maybe_restart(struct jbod *jbod)
{
    if (jbod && one_in(2)) {
        rest(any_scale(100, SECOND));
        jbod_mend(jbod);
    }
    return jbod;
}

/* A classic server counts as blank after any restart, so it is left to that step. */
static bool kill_server(void)
{
    struct jbod *jbod = cluster.plan.classic ? NULL : victim_of("kill");
    if (jbod)
        jbod_kill(jbod);
    return maybe_restart(jbod);
}

static bool stop_server(void)
{
    struct jbod *jbod = cluster.plan.classic ? NULL : victim_of("terminate");
    if (jbod)
        jbod_terminate(jbod);
    return maybe_restart(jbod);
}

static bool cut_power(void)
{
    if (cluster.plan.classic)
        return false;
    struct jbod *jbod = any_jbod();
    TRACE("cut the power of %s", jbod->process->name);
    suspect(jbod);
    jbod_cut_power(jbod);
    return maybe_restart(jbod);
}

static bool cut_all_power(void)
{
    if (cluster.plan.classic)
        return false;
    TRACE("cut the power of every server");
    suspect(NULL);
    EACH_JBOD (jbod)
        jbod_cut_power(jbod);
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++)
        if (is_alive(cluster.nbdkits[slot]) && one_in(2))
            nbdkit_kill(cluster.nbdkits[slot]);
    EACH_JBOD (jbod) {
        rest(any_scale(100, 300 * MS));
        if (!one_in(8))
            jbod_mend(jbod);
    }
    return true;
}

static bool pause_server(void)
{
    struct jbod *jbod = victim_of("pause");
    if (jbod && !jbod->process->paused)
        threads_pause(jbod->process);
    return jbod;
}

static bool partition(void)
{
    struct jbod *jbod = any_jbod();
    unsigned directions = 1 + below(3), slots = one_in(2) ? ~0U : 1 + below(7);
    TRACE("cut %s off: %s, nbdkit hosts 0x%x", jbod->process->name,
          directions == 3   ? "both ways"
          : directions == 1 ? "its replies"
                            : "its requests",
          slots & 7);
    suspect(jbod);
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++) {
        if (slots >> slot & 1 && directions & 1)
            network_cut(jbod->host, nbdkit_host(slot));
        if (slots >> slot & 1 && directions & 2)
            network_cut(nbdkit_host(slot), jbod->host);
    }
    return true;
}

static bool break_connection(void)
{
    struct jbod *jbod = victim_of("reset a connection of");
    if (jbod)
        network_break_one(jbod->host);
    return jbod;
}

static bool mend(void)
{
    bool found = false;
    for (unsigned i = 0, first = below(cluster.jbod_count); i < cluster.jbod_count; i++) {
        struct jbod *jbod = &cluster.jbods[(first + i) % cluster.jbod_count];
        if (jbod_is_well(jbod) || (found && one_in(2)))
            continue;
        jbod_mend(jbod);
        found = true;
    }
    return found;
}

/* Nothing can save the last copy, so it is left alone. */
static bool is_dispensable(const struct jbod *jbod)
{
    return cluster.plan.copies > 1 && jbod->is_member && others_are_sound(jbod);
}

static void swap_disks(struct jbod *jbod, const struct backup *backup, int64_t least_time)
{
    suspect(jbod);
    jbod->was_replaced = true;
    if (one_in(2))
        jbod_kill(jbod);
    else
        jbod_cut_power(jbod);
    if (backup)
        filesystem_restore(jbod->host, backup);
    else
        filesystem_erase(jbod->host);
    rest(least_time + any_scale(100, SECOND));
    jbod_mend(jbod);
    jbod_await_start(jbod);
}

static bool blank(void)
{
    struct jbod *jbod = any_jbod();
    if (!is_dispensable(jbod))
        return false;
    TRACE("give %s blank disks", jbod->process->name);
    swap_disks(jbod, NULL, 0);
    return true;
}

static bool restore_one(struct jbod *jbod)
{
    if (!jbod->backup || !is_dispensable(jbod))
        return false;
    if (is_serving(cluster.newest) && !cluster.newest->process->paused && one_in(2)) {
        if (one_in(3)) {
            nbdkit_terminate(cluster.newest);
            nbdkit_await_end(cluster.newest);
        } else {
            nbdkit_kill(cluster.newest);
        }
    }
    TRACE("restore %s to %.6f", jbod->process->name, (double)jbod->backed_up_at / SECOND);
    if (jbod->backed_up_at < jbod->suspect_since)
        jbod->suspect_since = jbod->backed_up_at;
    cluster.has_young_restore |= !jbod->backup_is_old;
    jbod->has_diverged |= jbod->backup_precedes_fork;
    if (!jbod->backup_is_old)
        cluster.forked_since = jbod->backed_up_at;
    /* A young one shows only if the writer has seen the server go. */
    swap_disks(jbod, jbod->backup,
               jbod->backup_is_old ? 0 : cluster.plan.timeout_ms * MS + SECOND / 2);
    jbod->backup = NULL;
    return true;
}

static bool restore(void)
{
    EACH_JBOD (jbod)
        if (restore_one(jbod))
            return true;
    return false;
}

static bool back_up(void)
{
    if (cluster.plan.copies == 1 || cluster.plan.classic)
        return false;
    operator_settle();
    struct jbod *jbod = any_jbod();
    load_burst(8);
    await_milestone(AT_DISK_WRITE, 1 + below(8), now + 50 * MS);
    TRACE("back up %s", jbod->process->name);
    jbod->backup = jbod->is_member ? filesystem_back_up(jbod->host) : NULL;
    jbod->backed_up_at = now;
    jbod->backup_precedes_fork = false;
    rest(ONE_OF(0, 0, 0, 3 * SECOND));
    load_burst(16);
    rest(ONE_OF(50 * MS, SECOND, BACKUP_WINDOW, BACKUP_WINDOW, 11 * SECOND));
    jbod->backup_is_old = now - jbod->backed_up_at >= BACKUP_WINDOW;
    if (!one_in(3))
        restore_one(jbod);
    return true;
}

static void stop_writer(struct nbdkit *nbdkit)
{
    if (!is_alive(nbdkit))
        return;
    nbdkit_terminate(nbdkit);
    nbdkit_await_end(nbdkit);
}

/* A restored member goes on alone through more starts than a label's history can hold. */
static bool restore_and_start_often(void)
{
    if (cluster.plan.level != LEVEL_MIRROR || cluster.plan.classic || !one_in(4))
        return false;
    operator_settle();
    struct jbod *jbod = any_jbod();
    if (!is_dispensable(jbod))
        return false;
    rest(BACKUP_WINDOW);
    TRACE("back up %s", jbod->process->name);
    jbod->backup = filesystem_back_up(jbod->host);
    jbod->backed_up_at = now;
    jbod->backup_is_old = true;
    load_burst(16);
    rest(BACKUP_WINDOW);
    stop_writer(cluster.newest);
    restore_one(jbod);
    EACH_JBOD (other)
        if (other != jbod) {
            suspect(other);
            jbod_kill(other);
        }
    for (int starts = 0; starts < 2 * (MAX_ANCESTORS + 2); starts++) {
        struct nbdkit *nbdkit = operator_start(0, true);
        nbdkit_await_start(nbdkit);
        stop_writer(nbdkit);
    }
    return true;
}

static int write_durably(struct order *order)
{
    return load_rewrite(order->nbdkit, 0, PAGE, &order->err);
}

/* An only copy's server comes up on blank or older disks, which the writer must not use, and then
 * on the right ones again. */
static bool mount_wrong_disks(void)
{
    if (cluster.plan.level > LEVEL_LINEAR || cluster.plan.patient)
        return false;
    operator_settle();
    struct jbod *jbod = jbod_named_in(last_status.members[0].address);
    struct backup *wrong = filesystem_back_up(jbod->host), right;
    if (last_status.count > 1 || nbdkit_await_order(nbdkit_order((struct order){
                                     .run = write_durably, .nbdkit = cluster.newest})))
        return true;
    load_burst(12);
    rest(BACKUP_WINDOW);
    TRACE("start %s on the wrong disks", jbod->process->name);
    suspect(jbod);
    jbod_kill(jbod);
    memcpy(right.names, jbod->host->names, sizeof right.names);
    filesystem_restore(jbod->host, one_in(3) ? &(struct backup){0} : wrong);
    jbod_mend(jbod);
    load_burst(12);
    rest(any_scale(200 * MS, 2 * SECOND));
    TRACE("start %s on its own disks", jbod->process->name);
    jbod_kill(jbod);
    filesystem_restore(jbod->host, &right);
    jbod_mend(jbod);
    return true;
}

const struct step SERVER_STEPS[] = {
    {"kill-server", 6, kill_server},
    {"stop-server", 3, stop_server},
    {"cut-power", 8, cut_power},
    {"cut-all-power", 3, cut_all_power},
    {"pause-server", 4, pause_server},
    {"partition", 8, partition},
    {"break-connection", 3, break_connection},
    {"mend", 30, mend},
    {"blank", 6, blank},
    {"back-up", 2, back_up},
    {"restore-and-start-often", 1, restore_and_start_often},
    {"wrong-disks", 3, mount_wrong_disks},
    {"restore", 10, restore},
    {0},
};
