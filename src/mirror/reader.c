/* Chooses the copy that serves a read, so that reads are shared out and one slow disk or distant
 * server does not slow them all. The choice is the least busy of the copies that are not much
 * slower than the fastest. A slow copy gets a read now and then, a probe, which shows when it has
 * recovered. */
#include "mirror/internal.h"

enum {
    SLOW_FACTOR = 2,
    SLOW_MARGIN_US = 100, /* Less than a hop over a network, so a copy on this host is preferred. */
    POLLED_US = 100,      /* A server that answers this soon polls for the next request. */
    POLLED_TURN_READS = 32,
    PROBE_AFTER_READS = 100,
    PROBE_AFTER_MS = 500,
    MAX_FAILED_READS = 1000,
    FAILURE_PERIOD_MS = 60000,
};

static uint64_t latency_us(const struct latency_history *latency_history)
{
    uint64_t least = UINT32_MAX;
    for (size_t i = 0; i < COUNT_OF(latency_history->recent_us); i++)
        least = min_u64(least, latency_history->recent_us[i]);
    return least;
}

static void note_latency(struct latency_history *latency_history, int64_t began_us)
{
    int64_t now = now_us();
    latency_history->recent_us[latency_history->samples++ % COUNT_OF(latency_history->recent_us)] =
        (unsigned)min_u64((uint64_t)(now - began_us), UINT32_MAX);
    latency_history->sampled_at = now / 1000;
}

static bool is_due_for_a_probe(struct latency_history *latency_history)
{
    if (++latency_history->passed_over < PROBE_AFTER_READS ||
        now_ms() - latency_history->sampled_at < PROBE_AFTER_MS)
        return false;
    latency_history->passed_over = 0;
    latency_history->sampled_at = now_ms(); /* Or more would follow while this one is under way. */
    return true;
}

/* The copy with the lowest load is chosen: a probe that is due, then the fast copies by their
 * reads under way, then the slow ones, and last those that are not live. */
static uint64_t load_of(struct copy *copy, uint64_t fastest_us)
{
    if (!block_has(copy->disk, BLOCK_LIVE))
        return UINT32_MAX;
    if (latency_us(&copy->latency_history) <= SLOW_FACTOR * fastest_us + SLOW_MARGIN_US)
        return copy->reads + 1;
    return is_due_for_a_probe(&copy->latency_history) ? 0 : UINT16_MAX;
}

static bool can_serve(const struct leg *leg)
{
    return leg->role == ROLE_ACTIVE && !leg->asked;
}

/* Equally good copies take turns. A turn is long for servers that poll, since one that got only
 * every other read would go to sleep between them. A repeated read ends the turn, so that reading a
 * block twice finds its damage on either of two copies. */
static size_t take_turn(struct mirror *mirror, uint64_t offset, uint64_t fastest_us)
{
    bool is_repeat = atomic_exchange(&mirror->last_read_offset, offset) == offset;
    unsigned step = fastest_us < POLLED_US && !is_repeat ? 1 : POLLED_TURN_READS;
    return (mirror->turn += step) / POLLED_TURN_READS - 1;
}

/* Returns the best active leg that has not been asked, or NULL. */
static struct leg *choose_reader(struct fanout *fanout, uint64_t offset, bool in_order)
{
    uint64_t fastest_us = UINT32_MAX, best_load = UINT64_MAX;
    EACH_LEG (leg, fanout)
        if (can_serve(leg) &&
            leg->copy->latency_history.samples >= COUNT_OF(leg->copy->latency_history.recent_us) &&
            block_has(leg->copy->disk, BLOCK_LIVE))
            fastest_us = min_u64(fastest_us, latency_us(&leg->copy->latency_history));
    struct leg *best = NULL;
    size_t turn = in_order ? 0 : take_turn(fanout->mirror, offset, fastest_us);
    for (size_t i = 0; i < fanout->count; i++) {
        struct leg *leg = &fanout->legs[(turn + i) % fanout->count];
        if (!can_serve(leg))
            continue;
        uint64_t load = in_order ? 0 : load_of(leg->copy, fastest_us);
        if (load < best_load) {
            best = leg;
            best_load = load;
        }
    }
    return best;
}

/* A copy is excused for a bad block, which can be healed, but dropped for very many of them. */
static void judge_unreadable(struct mirror *mirror, struct leg *leg)
{
    struct copy *copy = leg->copy;
    pthread_mutex_lock(&mirror->lock);
    if (!copy->failed_reads || now_ms() - copy->failing_since > FAILURE_PERIOD_MS) {
        copy->failing_since = now_ms();
        copy->failed_reads = 0;
    }
    leg->is_blameless = ++copy->failed_reads <= MAX_FAILED_READS;
    if (!leg->is_blameless) {
        copy->failed_reads = 0;
        error_prepend(&leg->outcome, "over %d reads failed within a minute", MAX_FAILED_READS);
    }
    pthread_mutex_unlock(&mirror->lock);
}

/* Returns whether the leg has served it. */
static bool read_from(struct fanout *fanout, struct leg *leg, const struct block_request *request,
                      bool *met_damage)
{
    assert(leg->role == ROLE_ACTIVE); /* Rule 4. */
    int64_t began_us = now_us();
    leg->copy->reads++;
    int rc = leg_submit(fanout, leg, request);
    leg->copy->reads--;
    if (!rc && request->op == BLOCK_READ)
        note_latency(&leg->copy->latency_history, began_us);
    leg->is_blameless = request->op == BLOCK_READ && block_is_unreadable(rc);
    *met_damage |= leg->is_blameless;
    return !rc;
}

/* Of the legs that gave up on a hurried read, the one whose server answered last. */
static struct leg *choose_stalled(struct fanout *fanout)
{
    struct leg *best = NULL;
    EACH_LEG (leg, fanout)
        if (leg->asked && leg->outcome.code == EAGAIN && leg->request.schedule.is_hurried &&
            (!best || block_trusted_until(leg->copy->disk) > block_trusted_until(best->copy->disk)))
            best = leg;
    return best;
}

/* Under the majority rule a read does not wait for a server that has stalled, unless all have. */
bool fanout_read(struct fanout *fanout, const struct block_request *request, bool in_order)
{
    bool met_damage = false, is_served = false;
    struct block_request first_try = *request;
    first_try.schedule.is_hurried =
        fanout->mirror->needs_majority && fanout->count > 1 && !in_order;
    struct leg *next;
    while (!is_served && (next = choose_reader(fanout, request->offset, in_order)))
        is_served = read_from(fanout, next, &first_try, &met_damage);
    while (!is_served && (next = choose_stalled(fanout)))
        is_served = read_from(fanout, next, request, &met_damage);
    while ((next = choose_stalled(fanout)))
        next->asked = false; /* It has not failed. */

    /* A failed read counts against a copy only if another copy could supply the data. */
    EACH_LEG (leg, fanout)
        if (leg->is_blameless && is_served)
            judge_unreadable(fanout->mirror, leg);
    return met_damage;
}
