#include "operator.h"

#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "os/dice.h"
#include "os/network.h"
#include "os/trace.h"
#include "repair.h"

/* By then the network has delivered what it held back, and what that broke has shown. */
#define QUIET (1200 * MS)
#define RECOVERY_LIMIT (100 * SECOND)

static bool was_refused_for(const char *words)
{
    return cluster.refusal.code && strstr(cluster.refusal.text, words);
}

/* `from` is NULL to count even those that are out of reach. */
static int64_t earliest_suspicion(const struct host *from)
{
    int64_t since = NEVER;
    EACH_JBOD (jbod)
        if (jbod->involved && (!from || jbod_answers(jbod, from)) && jbod->suspect_since < since)
            since = jbod->suspect_since;
    return since;
}

static void note_fork(void)
{
    int64_t since = earliest_suspicion(NULL);
    EACH_JBOD (jbod)
        jbod->backup_precedes_fork = true;
    cluster.orphan = NULL;
    cluster.forked_since = since < cluster.forked_since ? since : cluster.forked_since;
}

static bool may_have_diverged(void)
{
    EACH_JBOD (jbod)
        if (jbod->has_diverged && jbod->listing != UNLISTED)
            return true;
    return cluster.forked_since != NEVER || cluster.started_degraded;
}

/* No fault begins or ends meanwhile, so it is known which members the start can see. */
static void start_degraded(struct nbdkit *nbdkit)
{
    TRACE("with degraded=true");
    nbdkit->options.degraded = cluster.started_degraded = true;
    cluster.orphan = NULL;
    int64_t since = earliest_suspicion(nbdkit->process->host);
    if (since != NEVER)
        model_accept_loss(since, nbdkit->view);
    nbdkit_await_start(nbdkit);
    if (since != NEVER)
        note_fork();
}

static void choose_source(struct nbdkit *nbdkit)
{
    if (!may_have_diverged())
        violation("members have diverged by themselves: %s", cluster.refusal.text);
    note_fork();
    const char *choices = strstr(cluster.refusal.text, "source=");
    const struct jbod *source = jbod_named_in(one_in(2) ? choices : strstr(choices, " or "));
    TRACE("with source=%s", source->address.text);
    nbdkit->options.sources = (struct address_list){1, {source->address}};
}

/* Not from a member that may never have been rebuilt, since that could hold anything. */
static void salvage(struct nbdkit *nbdkit)
{
    struct jbod *jbod = any_jbod();
    if (!jbod->is_member || jbod->was_added || jbod->was_replaced || jbod->listing != AS_SERVER ||
        cluster.forked_since != NEVER)
        return;
    TRACE("with salvage=%s", jbod->address.text);
    nbdkit->options.salvages = (struct address_list){1, {jbod->address}};
    note_fork();
}

/* An add that was cut short can leave a JBOD that is neither blank nor a member. */
static void leave_out_stranger(void)
{
    struct jbod *jbod = jbod_named_in(cluster.refusal.text);
    if (was_refused_for("is foreign") && !jbod->was_added)
        violation("a member has become a stranger: %s", cluster.refusal.text);
    TRACE("leave out %s", jbod->address.text);
    jbod->listing = UNLISTED;
}

/* Labels cannot show that a JBOD is merely old once all of its peers have left as well. */
static void leave_out_former_member(void)
{
    struct jbod *older = jbod_named_in(strstr(cluster.refusal.text, " and "));
    if (!older->has_left || cluster.forked_since != NEVER)
        return;
    TRACE("leave out %s", older->address.text);
    older->listing = UNLISTED;
    cluster.refusal.code = 0;
}

static bool all_are_well(void)
{
    EACH_JBOD (jbod)
        if (!jbod_is_well(jbod))
            return false;
    return true;
}

/* Rot can take the label of the only member in sync, and no waiting brings that back. */
static bool has_lost_the_current_label(void)
{
    return was_refused_for("its label cannot be read") &&
           jbod_named_in(cluster.refusal.text)->damaged;
}

struct nbdkit *operator_start(unsigned slot, bool bold)
{
    if (was_refused_for("have diverged"))
        leave_out_former_member();
    if (was_refused_for("name it with spare=") || was_refused_for("is foreign"))
        leave_out_stranger();
    EACH_JBOD (jbod)
        if (!cluster.plan.level &&
            (was_refused_for("no member has an array label") ||
             was_refused_for("label cannot be read")) &&
            !jbod->is_member)
            jbod->listing = UNLISTED;
    struct nbdkit *nbdkit = nbdkit_start(slot, false);
    if (bold && was_refused_for("have diverged"))
        choose_source(nbdkit);
    else if (bold && was_refused_for("degraded=true"))
        start_degraded(nbdkit);
    else if (bold && was_refused_for("salvage=HOST:PORT") &&
             (!all_are_well() || has_lost_the_current_label()))
        salvage(nbdkit);
    return nbdkit;
}

bool others_are_sound(const struct jbod *except)
{
    EACH_JBOD (jbod)
        if (jbod != except && jbod->involved &&
            (jbod->suspect_since != NEVER || !jbod_is_well(jbod)))
            return false;
    /* Such a start resynchronises a copy that missed the last label. */
    return cluster.forked_since == NEVER && !cluster.started_after_crash;
}

static void check_degraded_start_is_needed(void)
{
    bool has_reason = cluster.forked_since != NEVER;
    EACH_JBOD (jbod)
        has_reason |= (jbod->damaged && was_refused_for("unreadable header")) ||
                      jbod->was_replaced || (jbod->involved && jbod->listing == UNLISTED);
    if (!has_reason)
        violation("every member is there, yet: %s", cluster.refusal.text);
}

static void enlarge_small_ones(void)
{
    EACH_JBOD (jbod)
        if (jbod->is_too_small && !cluster.plan.classic)
            jbod_enlarge(jbod);
}

static void start_until_it_serves(int64_t deadline)
{
    EACH_JBOD (jbod)
        if (jbod->involved && jbod->listing == UNLISTED)
            jbod->listing = AS_SERVER;
    cluster.refusal.code = 0;
    for (bool was_quiet = false;;) {
        if (was_quiet && was_refused_for("degraded=true"))
            check_degraded_start_is_needed();
        bool bold = was_quiet;
        was_quiet = now > cluster.disturbed_at + QUIET + cluster.plan.lease_ms * MS;
        struct nbdkit *nbdkit = operator_start(below(NBDKIT_HOSTS), bold);
        nbdkit_await_start(nbdkit);
        if (nbdkit->serving)
            return;
        if (now > deadline)
            violation("no recovery: nbdkit does not start: %s", cluster.refusal.text);
        enlarge_small_ones();
        rest(400 * MS);
    }
}

static int flush_and_report(struct order *order)
{
    int rc = load_flush(order->nbdkit, &order->err);
    command_status(order);
    return rc;
}

static int run(int (*verb)(struct order *), struct jbod *jbod, bool force)
{
    return nbdkit_await_order(nbdkit_order(
        (struct order){.run = verb, .nbdkit = cluster.newest, .jbod = jbod, .force = force}));
}

/* Does the first thing that the status leaves to the operator. */
static void make_decision(void)
{
    unsigned placed = 0;
    for (size_t i = 0; i < last_status.count; i++) {
        struct member_report row = last_status.members[i];
        struct jbod *jbod = jbod_named_in(row.address);
        if (row.mirror < 0)
            continue;

        placed |= 1U << jbod->host->number;
        if (strcmp(row.state, "faulty") != 0 && strcmp(row.state, "missing") != 0)
            continue;
        bool was_added = jbod->was_added;
        bool needs_force = strstr(row.detail, "add --force");
        if (needs_force && !may_have_diverged() && !was_added)
            violation("a member is shut out for no reason: %s", row.detail);
        bool is_unknown = (was_added || jbod->has_left) && !row.is_open && !*row.detail;
        bool has_old_place = jbod->was_replaced && strstr(row.detail, "is no longer a member");
        if (needs_force || is_unknown || has_old_place || jbod->listing == UNLISTED ||
            (jbod->may_be_held && strstr(row.detail, "operator"))) {
            if (run(command_add, jbod, needs_force || jbod->listing == UNLISTED) == EEXIST &&
                (may_have_diverged() || was_added))
                run(command_add, jbod, true);
            return;
        }
    }
    unsigned first = below(cluster.jbod_count);
    for (unsigned i = 0; i < cluster.jbod_count && last_status.state == HEALTH_DEGRADED; i++) {
        struct jbod *jbod = &cluster.jbods[(first + i) % cluster.jbod_count];
        bool all_active = true;
        for (size_t j = 0; j < last_status.count; j++)
            all_active &= last_status.members[j].mirror < 0 ||
                          !strcmp(last_status.members[j].state, "active");
        if (all_active && !(placed >> jbod->host->number & 1)) {
            run(command_add, jbod, true);
            return;
        }
    }
}

static void note_all_is_well(void)
{
    TRACE("all is well");
    cluster.refusal.code = 0; /* What an earlier start was told no longer holds. */
    cluster.forked_since = NEVER;
    cluster.started_degraded = cluster.has_crashed = cluster.started_after_crash = false;
    if (!cluster.plan.level && last_status.shape.level) {
        cluster.plan.level = LEVEL_MIRROR;
        cluster.plan.copies = 2;
    }
    cluster.mirrors = 1;
    for (size_t i = 0; i < last_status.count; i++)
        cluster.mirrors += last_status.members[i].mirror == (int)cluster.mirrors;
    cluster.data_offset = last_status.shape.data_offset;
    cluster.orphan = NULL;
    cluster.has_young_restore = false;
    cluster.mirror_size = cluster.newest->stack->device.top->size / cluster.mirrors;
    EACH_JBOD (jbod) {
        const struct member_report *row = NULL;
        for (size_t i = 0; i < last_status.count; i++)
            if (jbod_named_in(last_status.members[i].address) == jbod)
                row = &last_status.members[i];
        jbod->is_member = row && row->mirror >= 0;
        if (row)
            jbod->has_diverged = !jbod->is_member && strstr(row->detail, "diverged");
        bool is_spare = row && !strcmp(row->state, "spare") && !jbod->has_diverged;
        jbod->listing = jbod->is_member ? AS_SERVER : is_spare ? AS_SPARE : UNLISTED;
        jbod->involved = jbod->listing != UNLISTED;
        jbod->troubled = jbod->held = jbod->may_be_held = jbod->was_replaced = false;
        jbod->was_added &= !jbod->is_member;
        jbod->has_left &= !jbod->is_member;
        if (jbod->is_member)
            jbod->suspect_since = NEVER;
    }
}

static void end_faults(void)
{
    if (now < cluster.stalled_until)
        rest(cluster.stalled_until - now);
    if (cluster.disturbed_at < cluster.stalled_until)
        cluster.disturbed_at = cluster.stalled_until;
    if (network_show_breaks())
        cluster.disturbed_at = now;
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++)
        nbdkit_resume(cluster.nbdkits[slot]);
    EACH_JBOD (jbod) {
        jbod_mend(jbod);
        filesystem_end_mischief(jbod->host);
    }
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++) {
        struct nbdkit *nbdkit = cluster.nbdkits[slot];
        if (is_alive(nbdkit) && nbdkit->process->terminating)
            nbdkit_await_end(nbdkit);
        else if (is_alive(nbdkit))
            nbdkit_await_start(nbdkit);
    }

    load_burst(4);
}

static void end_rivals(void)
{
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++) {
        struct nbdkit *nbdkit = cluster.nbdkits[slot];
        if (!is_alive(nbdkit) || (nbdkit == cluster.newest && !nbdkit->deposed &&
                                  !nbdkit->view->split && nbdkit->view->superseded == NEVER))
            continue;
        if (!nbdkit->deposed)
            cluster.disturbed_at = now;
        if (one_in(2)) {
            nbdkit_kill(nbdkit);
            continue;
        }
        nbdkit_terminate(nbdkit);
        nbdkit_await_end(nbdkit);
    }
}

void operator_settle(void)
{
    TRACE("the faults end");
    end_faults();
    rest(any_scale(MS, 500 * MS));
    for (int64_t deadline = now + RECOVERY_LIMIT, pause = 100 * MS;; pause += pause / 4) {
        end_rivals();
        if (!is_alive(cluster.newest))
            start_until_it_serves(deadline);
        if (now < cluster.disturbed_at + QUIET)
            rest(cluster.disturbed_at + QUIET - now);
        bool commands_are_over = !cluster.newest->commands;
        struct order *check =
            nbdkit_order((struct order){.run = flush_and_report, .nbdkit = cluster.newest});
        int rc = nbdkit_await_order(check);
        bool is_clean = last_status.state == HEALTH_CLEAN;
        if (!rc && is_clean && commands_are_over && cluster.newest->must_grow_again)
            run(command_grow, NULL, false);
        else if (!rc && is_clean && commands_are_over && !repair_damage())
            break;
        if (block_is_unreadable(rc)) /* A part of a lost block cannot be written back. */
            repair_lost_blocks();
        if (rc == ESTALE && cluster.newest->challenged && strstr(check->err.text, "another client"))
            nbdkit_kill(
                cluster.newest); /* A rival came far enough to end it, and not to depose it. */
        /* Its disk lost the last label, which is a restore as far as this writer can tell. */
        if (rc == ESTALE && strstr(check->err.text, "restored from") &&
            jbod_named_in(check->err.text)->damaged)
            nbdkit_kill(cluster.newest);
        if (now > deadline)
            violation("no recovery: %s", rc ? check->err.text : "the array does not become clean");
        if (!rc && commands_are_over)
            make_decision();
        enlarge_small_ones();
        rest(pause);
    }
    note_all_is_well();
}
