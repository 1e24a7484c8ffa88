/* The faults of the failover schedules. */
#include "../load.h"
#include "../os/dice.h"
#include "../os/trace.h"
#include "disks.h"
#include "failover.h"
#include "faults.h"
#include "holder.h"

static bool start_standby(void)
{
    return holder_start(FAILOVER_VOLUME, true);
}

static unsigned some_servers(void)
{
    return 1 + below((1U << site.count) - 1);
}

static bool partition(void)
{
    fault_cut(nbdkit_host(below(NBDKIT_HOSTS)), some_servers(), any_directions());
    return true;
}

static bool lose_server(void)
{
    struct sim_server *server = any_server();
    if (one_in(3))
        fault_isolate(server, any_directions());
    else
        (one_in(2) ? fault_kill_server : fault_cut_power)(server);
    return true;
}

static bool mend(void)
{
    if (site.is_calm)
        return false;
    if (one_in(2))
        mend_all();
    else if (one_in(2))
        mend_network();
    else
        mend_server(any_server());
    return true;
}

static bool lose_holder(void)
{
    struct nbdkit *holder = any_holder();
    if (!holder)
        return false;
    disturb();
    if (one_in(3) && !holder->process->paused) {
        TRACE("pause %s", holder->process->name);
        holder->suspended = one_in(2);
        threads_pause(holder->process);
    } else {
        holder_kill(holder);
    }
    start_standby();
    return true;
}

/* Waits until a standby has taken over, or could have, and has both sides make requests. */
static void let_a_standby_try(void)
{
    struct nbdkit *standby = holder_start(FAILOVER_VOLUME, true);
    if (standby)
        AWAIT(standby->serving, (cluster.plan.lease_ms + 2 * cluster.plan.timeout_ms) * MS);
    holder_write(standby, 1500 * MS); /* The grace holds that back. */
    load_burst(4);
    rest(50 * MS);
}

/* The holder notices the death at once, while it still trusts the servers that it has lost. */
static void restart_behind_cut(struct nbdkit *holder, unsigned kept, struct sim_server *server)
{
    fault_cut(holder->process->host, ~(kept | server_bit(server)), REQUESTS);
    fault_kill_server(server);
    holder_write(holder, 300 * MS);
    mend_server(server);
}

/* The holder keeps the servers in `kept`, and every other client has the rest. */
static void split_from(struct nbdkit *holder, unsigned kept)
{
    struct sim_server *victim = any_server();
    if (!(kept & server_bit(victim)) && !one_in(4))
        restart_behind_cut(holder, kept, victim);
    bool is_clean_cut = one_in(2);
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++)
        if (nbdkit_host(slot) == holder->process->host)
            fault_cut(nbdkit_host(slot), ~kept, any_directions());
        else if (is_clean_cut)
            fault_cut(nbdkit_host(slot), kept, BOTH_WAYS);
    load_burst(below(3));
    let_a_standby_try();
}

static bool split(void)
{
    struct nbdkit *holder = any_holder();
    if (!holder)
        return false;
    holder_write(holder, 1500 * MS); /* So that its grace is over. */
    split_from(holder, server_bit(any_server()));
    return true;
}

/* Starts that die when one server has their promise or their label. That server is then away while
 * another start gets further. */
static bool reach_a_minority(void)
{
    struct sim_server *reached = NULL;
    mend_all();
    if (one_in(2))
        fault_kill_server(any_server());
    for (unsigned starts = 1 + below(5); starts; starts--) {
        EACH_HOLDER (holder)
            holder_kill(holder);
        disturb();
        struct nbdkit *holder = holder_start(FAILOVER_VOLUME, true);
        if (!await_milestone(one_in(4) ? AT_PROMISE : AT_LABEL, 1, now + SECOND))
            reached = server_on(milestone_host);
        holder_kill(holder);
    }
    mend_all();
    if (reached)
        fault_kill_server(reached);
    let_a_standby_try();
    struct nbdkit *holder = any_holder();
    if (holder && one_in(2))
        holder_kill(holder);
    return true;
}

bool failover_back_up(void)
{
    struct sim_server *server = any_server();
    struct label label;
    if (!disks_read_label(server->host, &failover.volume, &label))
        return false;
    TRACE("back up %s", server->process->name);
    failover.backed_up = server;
    failover.backup = filesystem_back_up(server->host);
    failover.backup_events = label.events;
    return true;
}

/* Nothing could tell a backup from a voter that missed a label, until the others have seen it with
 * a later one. */
static bool is_backup_noticeable(void)
{
    EACH_SERVER (other) {
        struct label label;
        if (other == failover.backed_up || !disks_read_label(other->host, &failover.volume, &label))
            continue;
        const struct roster_entry *entry = roster_entry_on(&label, failover.backed_up);
        if (!entry || entry->seen_events <= failover.backup_events)
            return false;
    }
    return true;
}

/* The rule allows for one voter at a time that forgets. `backup` is NULL for a blank disk. */
static bool forget(struct sim_server *server, const struct backup *backup)
{
    if (failover.forgetful || failover.may_have_one_copy)
        return false;
    TRACE("%s %s", backup ? "restore" : "erase", server->process->name);
    failover.forgetful = server;
    failover.backup = NULL;
    fault_cut_power(server);
    if (backup)
        filesystem_restore(server->host, backup);
    else
        filesystem_erase(server->host);
    mend_server(server);
    return true;
}

static bool is_command_running(void)
{
    return failover.command && failover.command->process->alive;
}

static bool blank(void)
{
    if (!forget(any_server(), NULL))
        return false;
    if (one_in(2) && !is_command_running()) {
        servers_await_start();
        failover.command = command_start((struct job){.verb = REPAIR});
    }
    return true;
}

static bool restore(void)
{
    for (int rounds = 0; failover.backup && rounds < 3 && !is_backup_noticeable(); rounds++) {
        load_burst(4); /* A second that has had writes ends with new labels. */
        rest(1100 * MS);
    }
    if (!failover.backup || !is_backup_noticeable() || !forget(failover.backed_up, failover.backup))
        return false;
    if (one_in(2)) { /* A start then meets it before any holder has. */
        EACH_HOLDER (holder)
            holder_kill(holder);
        fault_kill_server(any_server());
        let_a_standby_try();
    }
    return true;
}

/* A voter helps a successor to start, forgets that, and meets the old holder again. */
static bool forget_a_successor(void)
{
    struct nbdkit *holder = any_holder();
    struct sim_server *kept = any_server(), *voter = any_server();
    if (!holder || kept == voter || failover.forgetful || failover.may_have_one_copy ||
        is_command_running())
        return false;
    split_from(holder, server_bit(kept));
    forget(voter, NULL);
    mend_network();
    fault_cut(holder->process->host, ~(server_bit(kept) | server_bit(voter)), BOTH_WAYS);
    servers_await_start();
    failover.command = command_start((struct job){REPAIR, .host = holder->process->host});
    AWAIT(!is_command_running(), 12 * SECOND);
    return true;
}

/* Whether the labels show a voter that is about to leave, or the newcomer ready for its vote. */
static bool is_vote_about_to_change(const struct sim_server *newcomer)
{
    struct label label;
    if (!disks_newest_label(&failover.volume, NULL, &label))
        return false;
    for (size_t i = 0; i < label.roster_size; i++)
        if (label.roster[i].is_failed_by_operator)
            return true;
    const struct roster_entry *entry = newcomer ? roster_entry_on(&label, newcomer) : NULL;
    return entry && (entry->state == COPY_IN_SYNC || entry->state == COPY_WITNESS);
}

/* Lets the command run until one of its labels is stored, and mostly splits the network there. */
static bool change_voters(struct job command)
{
    struct nbdkit *holder = any_holder();
    if (!holder || is_command_running())
        return false;
    /* No cut affects the host after the last, so the command does not stall. */
    command.host = one_in(4) ? holder->process->host : nbdkit_host(NBDKIT_HOSTS);
    failover.command = command_start(command);
    if (!one_in(3))
        while (!await_milestone(AT_LABEL, 1, now + SECOND) && is_command_running() &&
               !is_vote_about_to_change(command.arriving))
            continue;
    await_milestone(AT_LABEL, 1 + below(command.arriving ? 10 : 4), now + SECOND);
    if (!one_in(4))
        split_from(holder, server_bit(any_server()) |
                               (command.arriving ? server_bit(command.arriving) : 0));
    return true;
}

static bool replace_voter(void)
{
    struct label label;
    struct sim_server *old = any_server(), *vacant = NULL;
    if (site.count < 4 || !disks_newest_label(&failover.volume, NULL, &label))
        return false;
    EACH_SERVER (server)
        vacant = roster_entry_on(&label, server) ? vacant : server;
    return vacant && vacant != old &&
           change_voters((struct job){REPLACE, .old = old, .arriving = vacant});
}

static bool set_copies(void)
{
    uint32_t copies = (uint32_t)(failover.forgetful ? ONE_OF(2, 3) : ONE_OF(1, 1, 2, 3));
    bool has_begun = change_voters((struct job){SET_COPIES, FAILOVER_VOLUME, .copies = copies});
    failover.may_have_one_copy |= has_begun && copies == 1;
    return has_begun;
}

static bool kill_holder_and_server(void)
{
    progress_survive_two_deaths(progress_await_clean());
    return true;
}

const struct step FAILOVER_STEPS[] = {
    {"standby", 10, start_standby},
    {"partition", 14, partition},
    {"lose-server", 12, lose_server},
    {"lose-holder", 12, lose_holder},
    {"mend", 14, mend},
    {"split", 4, split},
    {"reach-a-minority", 3, reach_a_minority},
    {"back-up", 2, failover_back_up},
    {"restore", 20, restore},
    {"blank", 2, blank},
    {"forget-a-successor", 1, forget_a_successor},
    {"replace-voter", 6, replace_voter},
    {"set-copies", 2, set_copies},
    {"kill-holder-and-server", 5, kill_holder_and_server},
    {0},
};
