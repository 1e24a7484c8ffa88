/* A mirror's reads, changes and flushes. A change takes these steps:
 *
 *     1. lock its range, so that every copy sees overlapping changes in the same order
 *     2. set its regions' bits, and make the bitmap durable if a bit is new (rule 1)
 *     3. send it to every active and resyncing copy
 *     4. drop the copies that failed, if an active one succeeded (rule 2)
 *     5. write the labels if a copy was dropped (rule 3), and only then return
 *
 * A flush takes steps 3 to 5. A read goes to one active copy, and to another if that fails.
 * While no active copy is reachable, a request is tried again until `reconnect_ms` has passed. */
#include "mirror/internal.h"

#include <stdlib.h>

enum { RETRY_MS = 20 };

typedef int attempt_fn(struct mirror *mirror, const struct block_request *request,
                       struct error *err);

/* Rule 8. Answers to requests and heartbeats renew the trust, so a busy volume never waits here.
 * One that has rested waits for the heartbeats that its first request sets off. */
static int await_majority(struct mirror *mirror, int64_t began_at, struct error *err)
{
    int rc = 0;
    while (!rc && mirror->needs_majority && mirror->trusted_until <= began_at) {
        pthread_mutex_lock(&mirror->lock);
        mirror_publish_traits(mirror);
        if (mirror->minority_since || !(mirror->traits & BLOCK_ANSWERS))
            rc = mirror_fail_for_minority(mirror, err);
        pthread_mutex_unlock(&mirror->lock);
        if (!rc && mirror->trusted_until <= began_at)
            sleep_ms(1);
    }
    return rc;
}

/* A writer that knows itself to be in a minority sends nothing. */
static int attempt_with_majority(struct mirror *mirror, attempt_fn *attempt,
                                 const struct block_request *request, struct error *err)
{
    if (!mirror->needs_majority)
        return attempt(mirror, request, err);
    int64_t began_at = boot_clock_ms();
    int rc = mirror->minority_since ? await_majority(mirror, began_at, err) : 0;
    if (!rc)
        rc = attempt(mirror, request, err);
    return rc ? rc : await_majority(mirror, began_at, err);
}

static int retry_while_unreachable(struct mirror *mirror, attempt_fn *attempt,
                                   const struct block_request *request, struct error *err)
{
    for (int64_t since = NO_DEADLINE;; sleep_ms(RETRY_MS)) {
        int rc = attempt_with_majority(mirror, attempt, request, err);
        if (rc != ENOTCONN)
            return rc;
        pthread_mutex_lock(&mirror->lock);
        int64_t outage = mirror->minority_since ? mirror->minority_since : now_ms();
        outage = mirror->outage_since ? mirror->outage_since : outage;
        pthread_mutex_unlock(&mirror->lock);
        since = outage < since ? outage : since;
        if (now_ms() - since >= mirror->options.reconnect_ms)
            return rc;
    }
}

static void hold_blocks(struct mirror *mirror, struct range_hold *hold,
                        const struct block_request *request)
{
    range_acquire(&mirror->ranges, hold, round_down(request->offset, SUM_BLOCK),
                  round_up(request->offset + request->length, SUM_BLOCK));
}

static bool overlaps_regions(struct mirror *mirror, const struct regions *set,
                             const struct block_request *request)
{
    pthread_mutex_lock(&mirror->lock);
    struct region_span span = mirror_span(mirror, request->offset, request->length);
    bool found = regions_first(set, span) < span.end;
    pthread_mutex_unlock(&mirror->lock);
    return found;
}

/* A read-only mirror cannot equalise copies that differ. It always asks them in the same order,
 * so that two reads agree. */
static int read_any_copy(struct mirror *mirror, const struct block_request *request,
                         bool *met_damage, struct error *err)
{
    struct fanout fanout;
    bool in_order = mirror->has_unequal && !block_has(&mirror->block, BLOCK_WRITABLE);
    int rc;
    do { /* A copy that is replaced in mid-read is no outage, so `reconnect_ms` does not apply. */
        fanout_gather(&fanout, mirror, ROLE_ACTIVE);
        *met_damage = fanout_read(&fanout, request, in_order);
        rc = fanout_finish(&fanout, err);
    } while (fanout.was_overtaken);
    return rc;
}

static int read_by_blocks(struct mirror *mirror, const struct block_request *request,
                          struct error *err)
{
    bool unused;
    int rc = 0;
    for (uint64_t done = 0, size; !rc && done < request->length; done += size) {
        size = min_u64(SUM_BLOCK - (request->offset + done) % SUM_BLOCK, request->length - done);
        struct block_request part = block_request_part(request, done, size);
        rc = read_any_copy(mirror, &part, &unused, err);
    }
    return rc;
}

static bool is_disputed(struct mirror *mirror, const struct block_request *request)
{
    return request->op == BLOCK_READ && mirror->has_disputed &&
           overlaps_regions(mirror, &mirror->disputed, request);
}

/* Reads from one copy. If that meets damage or a disputed region, heals the range and reads
 * again. */
static int try_read(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    bool met_damage;
    int rc = read_any_copy(mirror, request, &met_damage, err);
    if (!met_damage && (rc || !is_disputed(mirror, request)))
        return rc;
    struct range_hold hold;
    struct error failure;
    hold_blocks(mirror, &hold, request);
    int outcome = mirror_heal(mirror, hold.start, hold.end - hold.start, &failure);
    range_release(&mirror->ranges, &hold);
    if (outcome)
        return FAIL(err, outcome, "%s", failure.text);
    /* What was read before may have come from a copy that has since been shown wrong. */
    if (block_is_unreadable(rc) || is_disputed(mirror, request))
        rc = read_any_copy(mirror, request, &met_damage, err);
    /* Each copy may lack a different block, and healing needs a writable mirror. */
    return block_is_unreadable(rc) ? read_by_blocks(mirror, request, err) : rc;
}

/* After a crash, copy A may hold a write that copy B lacks, and two reads could return new data
 * and then old. Equalising the range before the first read prevents that. */
static int try_equalise_and_read(struct mirror *mirror, const struct block_request *request,
                                 struct error *err)
{
    struct range_hold hold;
    hold_blocks(mirror, &hold, request);
    int rc = 0;
    for (uint64_t at = hold.start, length, copied = 0; !rc && at < hold.end; at += length) {
        length = hold.end - at;
        rc = mirror_equalise(mirror, at, &length, &copied, err);
    }
    range_release(&mirror->ranges, &hold);
    if (!rc)
        rc = mirror_record(mirror, err);
    return rc ? rc : try_read(mirror, request, err);
}

static int read_range(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    bool differ = mirror->has_unequal && overlaps_regions(mirror, &mirror->unequal, request);
    if (differ && request->op == BLOCK_EXTENT)
        return block_report_data(request);
    bool equalises = differ && block_has(&mirror->block, BLOCK_WRITABLE);
    return retry_while_unreachable(mirror, equalises ? try_equalise_and_read : try_read, request,
                                   err);
}

/* Gives the sums on which the active copies agree. Any other block counts as unreadable. */
static int try_sums(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    size_t blocks = request->length / SUM_BLOCK;
    struct block_sum *agreed = request->inspection.sums;
    struct block_sum *answers = malloc(MAX_COPIES * blocks * sizeof *answers);
    if (!answers)
        return FAIL_MEMORY(err);
    struct fanout fanout;
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    EACH_LEG (leg, &fanout) {
        leg_aim(&fanout, leg, request);
        leg->request.inspection.sums = answers + (size_t)(leg - fanout.legs) * blocks;
    }
    fanout_send(&fanout);
    bool is_first = true;
    EACH_LEG (leg, &fanout) {
        const struct block_sum *sums = leg->request.inspection.sums;
        for (size_t i = 0; !leg_has_failed(leg) && i < blocks; i++)
            if (is_first)
                agreed[i] = sums[i];
            else if (sums[i].value != agreed[i].value || sums[i].state == SUM_UNREADABLE)
                agreed[i].state = SUM_UNREADABLE;
        is_first &= leg_has_failed(leg);
    }
    free(answers);
    return fanout_finish(&fanout, err);
}

/* A copy cannot change part of a damaged block, since it cannot sum the rest. If an unaligned
 * change failed in that way, this ends the fanout, heals the blocks at both ends, and returns
 * true so that the change is sent again. */
static bool heal_edges(struct fanout *fanout, const struct block_request *request)
{
    uint64_t start = request->offset, end = start + request->length;
    bool is_needed = false;
    EACH_LEG (leg, fanout) {
        leg->is_blameless =
            (start | end) % SUM_BLOCK && leg->asked && block_is_unreadable(leg->outcome.code);
        is_needed |= leg->is_blameless;
    }
    if (!is_needed)
        return false;
    struct error ignored;
    fanout_finish(fanout, &ignored);
    if (start % SUM_BLOCK)
        mirror_heal_written(fanout->mirror, round_down(start, SUM_BLOCK));
    if (end % SUM_BLOCK && round_down(end, SUM_BLOCK) >= start)
        mirror_heal_written(fanout->mirror, round_down(end, SUM_BLOCK));
    return true;
}

/* Gathers a fanout and sends it the request. An unaligned change goes to the resyncing copies
 * only after an active copy has taken it. If the active copies cannot read that block, a
 * resyncing copy may be its last source, and changing it would lose the sum that proves so. */
static void broadcast(struct fanout *fanout, struct mirror *mirror,
                      const struct block_request *request)
{
    bool is_partial = (request->offset | request->length) % SUM_BLOCK, is_taken = false;
    fanout_gather(fanout, mirror, ROLE_RESYNCING);
    bool has_deferred = false;
    EACH_LEG (leg, fanout) {
        leg->chosen = leg->role == ROLE_ACTIVE || !is_partial;
        has_deferred |= !leg->chosen;
    }
    fanout_submit(fanout, request);
    if (!has_deferred)
        return;
    EACH_LEG (leg, fanout) {
        is_taken |= leg->asked && !leg->outcome.code;
        leg->chosen = !leg->asked;
    }
    if (is_taken)
        fanout_submit(fanout, request);
}

static int try_broadcast(struct mirror *mirror, const struct block_request *request,
                         struct error *err)
{
    struct fanout fanout;
    broadcast(&fanout, mirror, request);
    if (heal_edges(&fanout, request))
        broadcast(&fanout, mirror, request);
    if (fanout_finish(&fanout, err))
        return err->code;
    int rc = mirror_record(mirror, err);
    assert(rc || mirror->recorded_version >= fanout.drop_version); /* Rule 3. */
    return rc;
}

static int try_change(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    int rc = mirror_record(mirror, err);
    return rc ? rc : try_broadcast(mirror, request, err);
}

static int try_change_with_intent(struct mirror *mirror, const struct block_request *request,
                                  struct error *err)
{
    struct region_span span = mirror_span(mirror, request->offset, request->length);
    int rc = mirror_store_intent(mirror, &span, err);
    return rc ? rc : try_change(mirror, request, err);
}

/* Heals the disputed blocks that a change covers only in part. The change gives such a block a
 * new sum, after which nothing could show that the rest of it is wrong. */
static int check_disputed_edges(struct mirror *mirror, const struct block_request *request,
                                struct error *err)
{
    uint64_t edges[] = {request->offset, request->offset + request->length};
    int rc = 0;
    if (!mirror->has_disputed || !overlaps_regions(mirror, &mirror->disputed, request))
        return 0;
    for (size_t i = 0; !rc && i < COUNT_OF(edges); i++)
        if (edges[i] % SUM_BLOCK)
            rc = mirror_heal(mirror, round_down(edges[i], SUM_BLOCK), SUM_BLOCK, err);
    return rc;
}

/* The caller holds `lock`. */
static void note_failed_change(struct mirror *mirror, struct region_span span)
{
    mirror_note_unequal(mirror, span);
    if (mirror->has_unequal)
        mirror->has_failed_change = true;
}

static int change_range(struct mirror *mirror, const struct block_request *request,
                        struct error *err)
{
    struct range_hold hold;
    hold_blocks(mirror, &hold, request);
    if (check_disputed_edges(mirror, request, err)) {
        range_release(&mirror->ranges, &hold);
        return err->code;
    }
    pthread_mutex_lock(&mirror->lock);
    struct region_span span = mirror_span(mirror, request->offset, request->length);
    mirror->must_record = true;
    mirror->has_changed = true;
    /* A lone copy needs no bitmap, since any that joins it is rebuilt in full. */
    bool needs_intent = mirror_count(mirror, ROLE_ABSENT) > 1;
    if (needs_intent)
        mirror_enter_regions(mirror, span);
    pthread_mutex_unlock(&mirror->lock);

    int rc = retry_while_unreachable(mirror, needs_intent ? try_change_with_intent : try_change,
                                     request, err);

    pthread_mutex_lock(&mirror->lock);
    if (needs_intent)
        mirror_leave_regions(mirror, span, !rc);
    if (rc)
        note_failed_change(mirror, span);
    mirror->needs_label_refresh = true;
    if (!mirror->needs_idle_flush)
        mirror->needs_idle_flush = true;
    pthread_mutex_unlock(&mirror->lock);
    range_release(&mirror->ranges, &hold);
    return rc;
}

/* After a failed flush, each copy may have lost different writes, so all regions in the bitmap
 * must be equalised. Returns `rc`. */
static int note_flush_outcome(struct mirror *mirror, int rc)
{
    if (!rc || block_is_unreachable(rc) || rc == EROFS)
        return rc;
    pthread_mutex_lock(&mirror->lock);
    note_failed_change(mirror, mirror_whole(mirror));
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

int mirror_flush_internally(struct mirror *mirror, struct error *err)
{
    return note_flush_outcome(mirror, try_broadcast(mirror, &INTERNAL_FLUSH, err));
}

int mirror_flush_quietly(struct mirror *mirror)
{
    struct error ignored;
    return mirror_flush_internally(mirror, &ignored);
}

static int flush(struct mirror *mirror, const struct block_request *request, struct error *err)
{
    if (!mirror->has_changed && !block_has(&mirror->block, BLOCK_WRITABLE))
        return 0;
    return note_flush_outcome(mirror, retry_while_unreachable(mirror, try_broadcast, request, err));
}

int mirror_submit(struct block *block, const struct block_request *request, struct error *err)
{
    assert(block_contains(block, request));
    struct mirror *mirror = (struct mirror *)block;
    switch (request->op) {
    case BLOCK_READ:
    case BLOCK_EXTENT:
        return read_range(mirror, request, err);
    case BLOCK_WRITE:
    case BLOCK_ZERO:
    case BLOCK_TRIM:
        return change_range(mirror, request, err);
    case BLOCK_FLUSH:
        return flush(mirror, request, err);
    case BLOCK_SUMS:
        if (block_has(block, BLOCK_GIVES_SUMS))
            return retry_while_unreachable(mirror, try_sums, request, err);
        return block_refuse("a mirror", request, err);
    default:
        return block_refuse("a mirror", request, err);
    }
}
