/* A mirror's background work: noticing dead copies, and copying what others lack. Each turn does
 * the first of these that applies:
 *
 *     a copy is not live         flush, which drops it if another copy succeeds
 *     a region is pending        level it, and cross it off unless more work came meanwhile
 *     a copy lacks nothing       flush, label it as in sync, then let it serve reads
 *     five seconds have passed   sweep the bitmap */
#include "mirror/internal.h"
#include "util/parse.h"

enum { SWEEP_INTERVAL_MS = 5000 };

/* Holds a short range after copying data and a long one after a hole, so that writers wait little
 * and an empty terabyte still passes quickly. */
static int level_region(struct mirror *mirror, uint32_t region, const atomic_bool *stopping,
                        struct error *err)
{
    uint64_t offset = region * mirror->label.region_size;
    uint64_t end = min_u64(offset + mirror->label.region_size, mirror->block.size);
    for (uint64_t reach = end - offset; offset < end;) {
        if (*stopping)
            return FAIL(err, ECANCELED, "stopping");
        uint64_t held = min_u64(reach, end - offset), length = held;
        struct range_hold hold;
        range_acquire(&mirror->ranges, &hold, offset, offset + held);
        int rc = mirror_level(mirror, offset, &length, err);
        range_release(&mirror->ranges, &hold);
        if (rc)
            return rc;
        offset += length;
        reach = max_u64(2 * length, COPY_STEP);
    }
    return 0;
}

static void cross_off(struct mirror *mirror, uint32_t region, uint64_t work_version)
{
    pthread_mutex_lock(&mirror->lock);
    if (work_version == mirror->work_version) {
        EACH_COPY (copy, mirror)
            regions_put(&copy->lacks, region, false);
        regions_put(&mirror->unequal, region, false);
        if (mirror->has_unequal && is_all_zero(&mirror->unequal, sizeof mirror->unequal)) {
            mirror->has_unequal = false;
            log_line(mirror->options.log, "the copies are equal again");
        }
    }
    pthread_mutex_unlock(&mirror->lock);
}

/* Returns whether it made progress. */
static bool resync_one_region(struct mirror *mirror, const atomic_bool *stopping)
{
    struct regions pending;
    pthread_mutex_lock(&mirror->lock);
    mirror_pending(mirror, &pending);
    uint64_t work_version = mirror->work_version;
    uint32_t region = regions_first(&pending, mirror_whole(mirror));
    uint64_t left = regions_count(&pending, mirror_whole(mirror)) * mirror->label.region_size;
    mirror->resync_total =
        left ? min_u64(max_u64(mirror->resync_total, left), mirror->block.size) : 0;
    pthread_mutex_unlock(&mirror->lock);
    if (!left)
        return false;
    struct error err;
    int rc = level_region(mirror, region, stopping, &err);
    if (!rc)
        cross_off(mirror, region, work_version);
    else if (!mirror->resync_failed && rc != ECANCELED)
        log_line(mirror->options.log, "resync is held up: %s", err.text);
    mirror->resync_failed = rc;
    return !rc;
}

/* Finds a copy that died while the mirror was idle. The flush decides whether to drop it. */
static void check_copies(struct mirror *mirror)
{
    bool troubled = false;
    pthread_mutex_lock(&mirror->lock);
    mirror_publish_traits(mirror);
    EACH_COPY (copy, mirror)
        troubled |= copy->role >= ROLE_RESYNCING && !block_has(copy->disk, BLOCK_LIVE);
    if (mirror->traits & BLOCK_LIVE)
        mirror->outage_since = 0;
    pthread_mutex_unlock(&mirror->lock);
    if (troubled && block_has(&mirror->block, BLOCK_LIVE))
        mirror_flush_quietly(mirror);
}

bool mirror_work(struct mirror *mirror, const atomic_bool *stopping)
{
    struct error ignored;
    check_copies(mirror);
    if (!block_has(&mirror->block, BLOCK_LIVE | BLOCK_WRITABLE) || mirror_record(mirror, &ignored))
        return false;
    if (resync_one_region(mirror, stopping))
        return true;
    mirror_promote(mirror);
    if (now_ms() - mirror->swept_at >= SWEEP_INTERVAL_MS) {
        mirror_sweep(mirror, false);
        mirror->swept_at = now_ms();
    }
    return false;
}
