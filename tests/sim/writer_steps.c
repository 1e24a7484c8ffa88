/* Starts and faults of nbdkit, rivals included. */
#include "commands.h"
#include "jbod.h"
#include "load.h"
#include "nbdkit.h"
#include "operator.h"
#include "os/dice.h"
#include "os/network.h"
#include "os/trace.h"
#include "steps.h"

static struct nbdkit *any_nbdkit(void)
{
    for (unsigned i = 0, first = below(NBDKIT_HOSTS); i < NBDKIT_HOSTS; i++)
        if (is_alive(cluster.nbdkits[(first + i) % NBDKIT_HOSTS]))
            return cluster.nbdkits[(first + i) % NBDKIT_HOSTS];
    return NULL;
}

static bool find_free_host(unsigned *slot)
{
    for (unsigned i = 0, first = below(NBDKIT_HOSTS); i < NBDKIT_HOSTS; i++)
        if (!is_alive(cluster.nbdkits[ *slot = (first + i) % NBDKIT_HOSTS]))
            return true;
    return false;
}

static bool start_writer(void)
{
    unsigned slot;
    for (slot = 0; slot < NBDKIT_HOSTS; slot++)
        if (is_alive(cluster.nbdkits[slot]) && !cluster.nbdkits[slot]->deposed)
            return false;
    return find_free_host(&slot) && operator_start(slot, one_in(2));
}

static bool hand_over(void)
{
    for (unsigned slot = 0; slot < NBDKIT_HOSTS && cluster.plan.patient; slot++)
        if (is_alive(cluster.nbdkits[slot]))
            return false;
    return cluster.orphan && !cluster.has_young_restore && nbdkit_restart(cluster.orphan);
}

/* No start, and so no resumption, chooses between such a member and the others. */
static bool lists_a_diverged_member(void)
{
    for (size_t i = 0; i < last_status.count; i++)
        if (strstr(last_status.members[i].detail, "has diverged"))
            return true;
    return false;
}

/* With nothing else wrong, and no write-back data, the restart must succeed. */
static bool kill_and_hand_over(void)
{
    if (!cluster.plan.supervised)
        return false;
    operator_settle();
    struct nbdkit *old = cluster.newest;
    load_burst(20);
    await_milestone(AT_ANY_STEP, (unsigned)any_scale(1, 1000), now + 100 * MS);
    nbdkit_kill(old);
    rest(any_scale(100 * MS, 300 * MS));
    struct nbdkit *new = nbdkit_restart(old);
    bool may_refuse =
        old->view->write_back || old->has_failed_a_request || lists_a_diverged_member();
    new->must_resume_since = may_refuse ? 0 : now;
    return true;
}

static struct jbod *any_member(void)
{
    struct jbod *jbod = any_jbod();
    return jbod->is_member ? jbod : any_member();
}

/* A host that has both the writer and a copy goes down, and the other copies must do. */
static bool kill_with_a_member(void)
{
    if (!cluster.plan.supervised || cluster.plan.copies == 1 || cluster.plan.classic)
        return false;
    operator_settle();
    for (size_t i = 0; i < last_status.count; i++)
        if (strstr(last_status.members[i].detail, "diverged")) /* That stops any resumption. */
            return false;
    struct nbdkit *old = cluster.newest;
    struct jbod *jbod = any_member();
    load_burst(20);
    await_milestone(AT_ANY_STEP, (unsigned)any_scale(1, 1000), now + 100 * MS);
    TRACE("kill %s", jbod->process->name);
    suspect(jbod);
    jbod_kill(jbod);
    if (one_in(2)) /* The writer may have begun to drop it, or gone on without it. */
        await_milestone(AT_ANY_STEP, (unsigned)any_scale(1, 1000), now + 100 * MS);
    nbdkit_kill(old);
    bool swaps = one_in(3);
    if (swaps) { /* Then only a copy that may have missed writes is there. */
        EACH_JBOD (other)
            if (other != jbod && other->is_member) {
                suspect(other);
                jbod_kill(other);
            }
        jbod_mend(jbod);
    }
    rest(any_scale(100 * MS, 300 * MS));
    struct nbdkit *new = nbdkit_restart(old);
    nbdkit_await_start(new);
    if (!new->serving && !swaps && !old->view->write_back && !old->has_failed_a_request)
        violation("needless failure: one member died with nbdkit, yet: %s", cluster.refusal.text);
    return true;
}

/* As after a replace that the operator has not copied to the parameters. */
static bool start_without_naming_a_member(void)
{
    if (cluster.plan.copies == 1 || cluster.plan.classic)
        return false;
    operator_settle();
    nbdkit_terminate(cluster.newest);
    nbdkit_await_end(cluster.newest);
    rest(200 * MS);
    struct nbdkit *nbdkit = nbdkit_start(below(NBDKIT_HOSTS), false);
    struct address_list *servers = &nbdkit->options.servers;
    struct address *omitted = &servers->items[below(servers->count)];
    TRACE("without naming %s", omitted->text);
    *omitted = servers->items[--servers->count];
    nbdkit_await_start(nbdkit);
    if (!nbdkit->serving)
        violation("a member that is up is not found: %s", cluster.refusal.text);
    return true;
}

static bool kill_writer(void)
{
    struct nbdkit *nbdkit = any_nbdkit();
    if (!nbdkit)
        return false;
    nbdkit_kill(nbdkit);
    if (one_in(2)) {
        rest(any_scale(MS, SECOND));
        if (!hand_over())
            start_writer();
    }
    return true;
}

static bool stop_writer(void)
{
    struct nbdkit *nbdkit = any_nbdkit();
    if (nbdkit)
        nbdkit_terminate(nbdkit);
    return nbdkit;
}

static void isolate(const struct nbdkit *nbdkit)
{
    TRACE("cut %s off", nbdkit->process->name);
    EACH_JBOD (jbod) {
        network_cut(jbod->host, nbdkit->process->host);
        network_cut(nbdkit->process->host, jbod->host);
    }
}

/* A suspended machine is off the network too, and wakes before that is back. */
static void stall(struct nbdkit *nbdkit, bool may_run_on)
{
    suspect(NULL);
    if (may_run_on && one_in(3)) {
        isolate(nbdkit);
        return;
    }
    nbdkit->suspended = one_in(2);
    TRACE("%s %s", nbdkit->suspended ? "suspend" : "pause", nbdkit->process->name);
    threads_pause(nbdkit->process);
    if (nbdkit->suspended)
        isolate(nbdkit);
}

static bool stall_writer(void)
{
    struct nbdkit *nbdkit = any_nbdkit();
    if (!nbdkit || nbdkit->process->paused)
        return false;
    stall(nbdkit, true);
    return true;
}

static bool resume_writer(void)
{
    struct nbdkit *nbdkit = any_nbdkit();
    if (!nbdkit || !nbdkit->process->paused)
        return false;
    load_burst(12);
    nbdkit_resume(nbdkit);
    return true;
}

static bool start_rival(void)
{
    unsigned slot;
    if (cluster.plan.patient || !find_free_host(&slot))
        return false;
    operator_start(slot, one_in(3));
    if (one_in(3) && find_free_host(&slot)) {
        rest(any_scale(10, 20 * MS));
        operator_start(slot, false);
    }
    return true;
}

/* The writer falls silent for longer than its lease, another starts, and the first comes back. */
static bool interlude(bool read_only)
{
    struct nbdkit *old = cluster.newest;
    unsigned slot;
    if (cluster.plan.patient || !is_serving(old) || old->process->paused || !find_free_host(&slot))
        return false;
    stall(old, true);
    rest(cluster.plan.lease_ms * MS + any_scale(20 * MS, SECOND));
    struct nbdkit *new = read_only ? nbdkit_start(slot, true) : operator_start(slot, one_in(3));
    nbdkit_await_start(new);
    if (!one_in(4))
        load_burst(16);
    rest(any_scale(MS, SECOND));
    if (is_alive(new) && one_in(3))
        nbdkit_kill(new);
    else if (is_alive(new) && (read_only || one_in(2)))
        nbdkit_terminate(new);
    rest(any_scale(MS, SECOND));
    load_burst(12);
    nbdkit_resume(old);
    rest(any_scale(100, 200 * MS));
    EACH_JBOD (jbod)
        if (!one_in(4))
            jbod_mend(jbod);
    return true;
}

static bool take_over(void)
{
    return interlude(false);
}

static bool read_meanwhile(void)
{
    return interlude(true);
}

/* The servers forget the writer's claim, while it still trusts its cache. */
static bool usurp(void)
{
    struct nbdkit *old = cluster.newest;
    unsigned slot;
    if (cluster.plan.patient || !is_serving(old) || old->process->paused || !find_free_host(&slot))
        return false;
    suspect(NULL);
    isolate(old);
    TRACE("restart every server");
    EACH_JBOD (jbod) {
        jbod_kill(jbod);
        jbod_start(jbod);
    }
    rest(any_scale(10 * MS, 100 * MS));
    nbdkit_await_start(operator_start(slot, false));
    for (int i = 0; i < 4; i++) {
        load_burst(8);
        rest(any_scale(20 * MS, 300 * MS));
    }
    return true;
}

/* As a page fault or a busy processor would. */
static bool stall_thread(void)
{
    int64_t duration = any_scale(50 * MS, 3 * SECOND);
    if (cluster.plan.classic)
        return false;
    TRACE("stall a thread for %.3f s", (double)duration / SECOND);
    suspect(NULL);
    load_burst(20);
    await_milestone(AT_ANY_STEP, (unsigned)any_scale(1, 1000), now + 50 * MS);
    cluster.stalled_until =
        now + duration > cluster.stalled_until ? now + duration : cluster.stalled_until;
    delay_milestone_thread(now + duration);
    return true;
}

static bool starve(void)
{
    struct nbdkit *nbdkit = any_nbdkit();
    struct jbod *jbod = any_jbod();
    struct process *process = nbdkit && one_in(2) ? nbdkit->process
                              : jbod->listening   ? jbod->process
                                                  : NULL;
    if (cluster.plan.patient || !process)
        return false;
    TRACE("%s is short of memory", process->name);
    suspect(NULL);
    process->allocation_odds = (unsigned)ONE_OF(2, 8, 32);
    load_burst(30);
    rest(any_scale(10 * MS, SECOND));
    process->allocation_odds = 0;
    TRACE("%s has memory again", process->name);
    suspect(NULL);
    return true;
}

static bool start_reader(void)
{
    unsigned slot;
    if (cluster.plan.patient || !find_free_host(&slot))
        return false;
    struct nbdkit *reader = nbdkit_start(slot, true);
    load_burst(12);
    rest(any_scale(10 * MS, 2 * SECOND));
    if (is_alive(reader) && !one_in(4))
        nbdkit_terminate(reader);
    return true;
}

const struct step WRITER_STEPS[] = {
    {"start-writer", 80, start_writer},
    {"hand-over", 80, hand_over},
    {"kill-and-hand-over", 3, kill_and_hand_over},
    {"kill-with-a-member", 4, kill_with_a_member},
    {"omit-member", 2, start_without_naming_a_member},
    {"kill-writer", 8, kill_writer},
    {"stop-writer", 3, stop_writer},
    {"stall-writer", 3, stall_writer},
    {"resume-writer", 30, resume_writer},
    {"start-rival", 5, start_rival},
    {"take-over", 6, take_over},
    {"usurp", 3, usurp},
    {"stall-thread", 4, stall_thread},
    {"starve", 3, starve},
    {"read-meanwhile", 2, read_meanwhile},
    {"start-reader", 3, start_reader},
    {0},
};
