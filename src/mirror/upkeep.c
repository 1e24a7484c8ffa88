/* What a mirror does by itself, besides a resync:
 *
 *     when                           it
 *     a copy is not live             flushes, which drops that copy if another succeeds
 *     a server has come back         asks what a crash left unverified, and has that equalised
 *     a copy lacks nothing           flushes, labels it as in sync, then lets it serve reads
 *     a rebuild has moved on         flushes, and notes in the labels how far it has come
 *     a second has had writes        refreshes the labels, so that an earlier backup shows as older
 *     five seconds have passed       sweeps the bitmap */
#include "mirror/internal.h"

enum { REFRESH_INTERVAL_MS = 1000, CHECKPOINT_INTERVAL_MS = 2000, CLEAR_INTERVAL_MS = 5000 };

/* An idle mirror would not notice a dead copy. A flush does, and drops it. */
static void check_copies(struct mirror *mirror)
{
    bool troubled = false;
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror) /* The monitor looks after a copy only while it has no seat. */
        if (copy->is_seated && !copy_is_witness(copy) && !block_has(copy->disk, BLOCK_LIVE))
            copy->is_seated = false;
    mirror_publish_traits(mirror);
    EACH_COPY (copy, mirror)
        troubled |= copy->role >= ROLE_RESYNCING && !block_has(copy->disk, BLOCK_LIVE);
    if (mirror->traits & BLOCK_LIVE)
        mirror->outage_since = 0;
    pthread_mutex_unlock(&mirror->lock);
    if (troubled && block_has(&mirror->block, BLOCK_LIVE))
        mirror_flush_quietly(mirror);
}

/* A server that crashed cannot vouch for the blocks that it was writing. This schedules their
 * regions for equalising. */
static void equalise_doubts_later(struct fanout *fanout, struct leg *leg)
{
    struct mirror *mirror = fanout->mirror;
    uint64_t base = mirror->label.shape.data_offset, size = mirror->block.size;
    for (uint64_t at = 0; at < size;) {
        struct block_range doubt;
        struct block_request request = {
            .op = BLOCK_DOUBT, .offset = at, .length = size - at, .inspection.doubt = &doubt};
        if (leg_submit(fanout, leg, &request) || !doubt.length)
            return;
        pthread_mutex_lock(&mirror->lock);
        struct region_span span = mirror_span(mirror, doubt.offset - base, doubt.length);
        regions_add(&mirror->intent, span);
        mirror_note_unequal(mirror, span);
        at = span.end * mirror->label.region_size;
        pthread_mutex_unlock(&mirror->lock);
    }
}

static void check_doubts(struct mirror *mirror)
{
    unsigned changes = mirror->options.writer->changes;
    if (changes == mirror->upkeep.doubts_seen)
        return;
    mirror->upkeep.doubts_seen = changes;
    struct fanout fanout;
    struct error ignored;
    fanout_gather(&fanout, mirror, ROLE_RESYNCING);
    EACH_LEG (leg, &fanout) {
        if (fanout.count > 1 && block_has(leg->copy->disk, BLOCK_SUMMED))
            equalise_doubts_later(&fanout, leg);
        leg->is_blameless = true;
    }
    fanout_finish(&fanout, &ignored);
}

/* Notes in the roster how far each rebuild has durably come, so that a restart need not begin it
 * again. */
static void checkpoint_rebuilds(struct mirror *mirror)
{
    uint32_t reached[MAX_COPIES] = {0};
    bool has_moved = false;
    pthread_mutex_lock(&mirror->lock);
    uint64_t work_version = mirror->work_version;
    EACH_COPY (copy, mirror) {
        if (copy->role == ROLE_RESYNCING && copy->entry.state == COPY_EMPTY)
            reached[copy - mirror->copies] = regions_first(&copy->lacks, mirror_whole(mirror));
        has_moved |= reached[copy - mirror->copies] > copy->entry.rebuilt;
    }
    pthread_mutex_unlock(&mirror->lock);
    if (!has_moved || mirror_flush_quietly(mirror))
        return;
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror)
        if (copy->role == ROLE_RESYNCING && work_version == mirror->work_version)
            copy->entry.rebuilt =
                (uint32_t)max_u64(copy->entry.rebuilt, reached[copy - mirror->copies]);
    pthread_mutex_unlock(&mirror->lock);
    mirror->needs_label_refresh = true;
}

/* An edit that failed, or a copy that has joined, may have left a manifest that no label names. */
static void settle_if_needed(struct mirror *mirror)
{
    struct error ignored;
    if (pthread_mutex_trylock(&mirror->editing))
        return;
    mirror_settle(mirror, &ignored);
    pthread_mutex_unlock(&mirror->editing);
}

static bool is_time(int64_t *last, int64_t interval_ms)
{
    if (now_ms() - *last < interval_ms)
        return false;
    *last = now_ms();
    return true;
}

void mirror_tend(struct mirror *mirror)
{
    struct upkeep *upkeep = &mirror->upkeep;
    struct error ignored;
    check_copies(mirror);
    if (!block_has(&mirror->block, BLOCK_LIVE | BLOCK_WRITABLE) || mirror_record(mirror, &ignored))
        return;
    check_doubts(mirror);
    mirror_promote(mirror);
    if (mirror->is_unsettled && is_time(&upkeep->settled_at, REFRESH_INTERVAL_MS))
        settle_if_needed(mirror);
    if (now_ms() - mirror->resync_began_at >= CHECKPOINT_INTERVAL_MS &&
        is_time(&upkeep->checkpointed_at, CHECKPOINT_INTERVAL_MS))
        checkpoint_rebuilds(mirror);
    if (mirror->needs_label_refresh && is_time(&upkeep->refreshed_at, REFRESH_INTERVAL_MS)) {
        mirror->needs_label_refresh = false;
        if (mirror_refresh_labels(mirror, &ignored))
            mirror->needs_label_refresh = true;
    }
    if (is_time(&upkeep->cleared_at, CLEAR_INTERVAL_MS))
        mirror_clear_bits(mirror, false);
}

void mirror_flush_if_written(struct mirror *mirror)
{
    if (atomic_exchange(&mirror->needs_idle_flush, false) && mirror_flush_quietly(mirror))
        mirror->needs_idle_flush = true;
}

void mirror_finish(struct mirror *mirror)
{
    struct error ignored;
    check_copies(mirror); /* Or the next start would wait for a copy that is known to be dead. */
    mirror_clear_bits(mirror, true);
    if (mirror->needs_label_refresh)
        mirror_refresh_labels(mirror, &ignored);
    mirror_record(mirror, &ignored);
    if (mirror->label.shape.is_volume && block_has(&mirror->block, BLOCK_WRITABLE)) {
        pthread_mutex_lock(&mirror->lock);
        /* Commands and standbys take a closed volume at once, which would depose a successor. */
        mirror->label.is_restarting = mirror->options.writer->expects_successor;
        mirror->label.is_closed = !mirror->label.is_restarting;
        pthread_mutex_unlock(&mirror->lock);
        mirror_commit(mirror, &ignored);
        mirror_tend_witnesses(mirror);
    }
}
