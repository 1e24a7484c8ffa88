/* Equalises the pending regions: those that a resyncing copy lacks, and those where the active
 * copies may differ. It works in short steps, so that its caller can set the pace and clients'
 * writes wait little.
 *
 *     choose the next stretch of pending regions --> equalise one step of it <--.
 *        ^                                              |                       |
 *        |                                           cross off the regions      |
 *        |                                           that the step finished ----'
 *        '---- the stretch ends, or new work has come --'
 *
 * A region with an unreadable block is not crossed off. A pass over the mirror that leaves such
 * a region is followed by a pause, and then by another pass. */
#include "mirror/internal.h"

enum { STUCK_RETRY_MS = 2000 };

/* Takes `span` off the pending regions. If work was added since `work_version`, it may lie in
 * the span, so nothing is taken off. */
static void cross_off(struct mirror *mirror, struct region_span span, uint64_t work_version)
{
    pthread_mutex_lock(&mirror->lock);
    if (work_version == mirror->work_version) {
        for (uint32_t region = span.first; region < span.end; region++) {
            EACH_COPY (copy, mirror)
                regions_put(&copy->lacks, region, false);
            regions_put(&mirror->unequal, region, false);
        }
        if (mirror->has_unequal && is_all_zero(&mirror->unequal, sizeof mirror->unequal)) {
            mirror->has_unequal = false;
            log_line(mirror->options.writer->log, "the copies are equal again");
        }
    }
    pthread_mutex_unlock(&mirror->lock);
}

/* Sets `upkeep` to the next stretch of pending regions. Returns false at the end of a pass. The
 * caller holds `lock`. */
static bool choose_stretch(struct mirror *mirror)
{
    struct upkeep *upkeep = &mirror->upkeep;
    uint64_t region_size = mirror->label.region_size;
    upkeep->end = 0;
    struct regions pending;
    struct region_span rest = mirror_whole(mirror);
    if (!mirror->has_unequal &&
        mirror_count(mirror, ROLE_RESYNCING) == mirror_count(mirror, ROLE_ACTIVE)) {
        mirror->stuck_since = 0;
        mirror->resync_total = upkeep->region = 0;
        return false;
    }
    mirror_pending(mirror, &pending);
    uint64_t left = min_u64(regions_count(&pending, rest) * region_size, mirror->block.size);
    if (left > mirror->resync_total)
        mirror->resync_began_at = now_ms();
    mirror->resync_total = left ? max_u64(mirror->resync_total, left) : 0;
    rest.first = upkeep->region;
    if ((upkeep->region = regions_first(&pending, rest)) == rest.end) {
        upkeep->region = 0;
        upkeep->retry_at = upkeep->pass_is_stuck ? now_ms() + STUCK_RETRY_MS : 0;
        if (!upkeep->pass_is_stuck)
            mirror->stuck_since = 0;
        upkeep->pass_is_stuck = false;
        return false;
    }
    upkeep->offset = upkeep->region * region_size;
    for (rest.first = upkeep->region; rest.first < rest.end && regions_have(&pending, rest.first);)
        rest.first++;
    upkeep->end = min_u64(rest.first * region_size, mirror->block.size);
    upkeep->reach = VERIFY_STEP;
    upkeep->region_size = region_size;
    upkeep->work_version = mirror->work_version;
    upkeep->stuck_end = 0;
    return true;
}

static void note_hold_up(struct mirror *mirror, const struct error *why)
{
    if (!mirror->upkeep.is_held_up && !mirror->stuck_since)
        log_line(mirror->options.writer->log, "resync is held up: %s", why->text);
    if (!block_is_unreadable(why->code))
        return;
    mirror->upkeep.pass_is_stuck = true;
    pthread_mutex_lock(&mirror->lock);
    mirror->hold_up = *why;
    if (!mirror->stuck_since)
        mirror->stuck_since = now_ms();
    pthread_mutex_unlock(&mirror->lock);
}

/* A restart may undo a failed change on one copy, and nobody sends it again. So copies that are
 * equal stay so only if they were flushed before they were compared. */
static int flush_failed_changes(struct mirror *mirror, struct error *err)
{
    if (!atomic_exchange(&mirror->has_failed_change, false) || !mirror->has_unequal ||
        !mirror_flush_internally(mirror, err))
        return 0;
    mirror->has_failed_change = true;
    return FAIL_WITHIN(err, "the copies in sync cannot be flushed");
}

/* A failure is an obstacle only until the next success. `pool repair` would give up over an old
 * one. */
static bool prepare_for_resync(struct mirror *mirror)
{
    struct error err;
    bool has_failed = mirror_record(mirror, &err) || flush_failed_changes(mirror, &err);
    if (has_failed) {
        mirror_note_obstacle(mirror, &err);
    } else if (mirror->upkeep.preparation_has_failed) {
        pthread_mutex_lock(&mirror->lock);
        mirror->obstacle.code = 0;
        pthread_mutex_unlock(&mirror->lock);
    }
    mirror->upkeep.preparation_has_failed = has_failed;
    return !has_failed;
}

bool mirror_resync(struct mirror *mirror, uint64_t *copied)
{
    struct upkeep *upkeep = &mirror->upkeep;
    struct error err;
    if (now_ms() < upkeep->retry_at || !block_has(&mirror->block, BLOCK_LIVE | BLOCK_WRITABLE))
        return false;
    if (!prepare_for_resync(mirror))
        return false;
    if (mirror_catch_up(mirror, copied) || mirror_free_room(mirror))
        return true;
    pthread_mutex_lock(&mirror->lock);
    bool has_work =
        !mirror->has_failed_change &&
        ((upkeep->offset < upkeep->end && upkeep->work_version == mirror->work_version) ||
         choose_stretch(mirror));
    pthread_mutex_unlock(&mirror->lock);
    if (!has_work)
        return false;
    /* A step locks a short range after data and a long one after a hole, so that clients' writes
     * wait little and an empty terabyte still passes quickly. */
    uint64_t length = min_u64(upkeep->reach, upkeep->end - upkeep->offset);
    struct range_hold hold;
    range_acquire(&mirror->ranges, &hold, upkeep->offset, upkeep->offset + length);
    int rc = mirror_equalise(mirror, upkeep->offset, &length, copied, &err);
    range_release(&mirror->ranges, &hold);
    if (rc)
        note_hold_up(mirror, &err);
    if ((upkeep->is_held_up = rc && !block_is_unreadable(rc)))
        return false;
    upkeep->offset += length;
    upkeep->stuck_end = rc ? upkeep->offset : upkeep->stuck_end;
    upkeep->reach = min_u64(2 * max_u64(length, VERIFY_STEP),
                            block_has(&mirror->block, BLOCK_FAST_ZERO) ? 16 * GIB : 32 * MIB);
    uint64_t passed = upkeep->offset == upkeep->end ? divide_up(upkeep->end, upkeep->region_size)
                                                    : upkeep->offset / upkeep->region_size;
    struct region_span done = {
        (uint32_t)max_u64(upkeep->region, divide_up(upkeep->stuck_end, upkeep->region_size)),
        (uint32_t)passed};
    if (done.first < done.end)
        cross_off(mirror, done, upkeep->work_version);
    upkeep->region = done.end;
    return true;
}
