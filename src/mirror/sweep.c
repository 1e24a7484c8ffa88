/* Clears bits of the write-intent bitmap, so that a crash or a short absence leaves little to
 * compare. Setting a bit costs a durable write, so a region that is in use keeps its bit:
 *
 *     clear --a change--> set, touched --a sweep--> set, idle --the next sweep--> clear
 *                              ^-------a change--------'
 *
 * A sweep clears bits only while every listed copy is active, and after it has flushed them all
 * (rule 1). */
#include "mirror/internal.h"

static bool find_idle(struct mirror *mirror, bool all, struct regions *idle, uint64_t *work_version)
{
    pthread_mutex_lock(&mirror->lock);
    *idle = mirror->intent;
    for (uint32_t region = 0; region < mirror->region_count; region++)
        if (mirror->changes_under_way[region] || (!all && regions_have(&mirror->touched, region)))
            regions_put(idle, region, false);
    memset(&mirror->touched, 0, sizeof mirror->touched);
    mirror->misses = 0;
    *work_version = mirror->work_version;
    bool found = mirror_copies_are_equal(mirror) && !is_all_zero(idle, sizeof *idle);
    pthread_mutex_unlock(&mirror->lock);
    return found;
}

void mirror_clear_bits(struct mirror *mirror, bool all)
{
    struct regions idle;
    uint64_t work_version;
    struct error ignored;
    if (!block_has(&mirror->block, BLOCK_WRITABLE) ||
        !find_idle(mirror, all, &idle, &work_version) || mirror_flush_quietly(mirror))
        return;
    /* Once the bits are gone, the bitmap cannot bring an earlier backup of a copy up to date, so
     * such a backup must show as restored. The commit's first label raises every copy's event
     * count, and its second records in the roster that it did. */
    if (mirror_commit(mirror, &ignored))
        return;
    pthread_mutex_lock(&mirror->header_lock);
    pthread_mutex_lock(&mirror->lock);
    bool undisturbed = mirror_copies_are_equal(mirror) && work_version == mirror->work_version;
    for (uint32_t region = 0; undisturbed && region < mirror->region_count; region++) {
        if (!regions_have(&idle, region) || regions_have(&mirror->touched, region))
            continue;
        assert(!mirror->changes_under_way[region]); /* Rule 1. */
        regions_put(&mirror->intent, region, false);
        regions_put(&mirror->stored_intent, region, false);
    }
    pthread_mutex_unlock(&mirror->lock);
    mirror_write_bitmaps(mirror, &ignored);
    pthread_mutex_unlock(&mirror->header_lock);
}
