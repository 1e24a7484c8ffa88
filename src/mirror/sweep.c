/* Clears the write-intent bitmap of regions that every copy has flushed. */
#include "mirror/internal.h"

static bool is_clean(struct mirror *mirror)
{
    return !mirror->has_unequal &&
           mirror_count(mirror, ROLE_ACTIVE) == mirror_count(mirror, ROLE_ABSENT);
}

static bool find_idle(struct mirror *mirror, bool all, struct regions *idle, uint64_t *work_version)
{
    pthread_mutex_lock(&mirror->lock);
    *idle = mirror->intent;
    for (uint32_t region = 0; region < mirror->region_count; region++)
        if (mirror->changes_under_way[region] || (!all && regions_have(&mirror->touched, region)))
            regions_put(idle, region, false);
    memset(&mirror->touched, 0, sizeof mirror->touched);
    *work_version = mirror->work_version;
    bool found = is_clean(mirror) && !is_all_zero(idle, sizeof *idle);
    pthread_mutex_unlock(&mirror->lock);
    return found;
}

void mirror_sweep(struct mirror *mirror, bool all)
{
    struct regions idle;
    uint64_t work_version;
    struct error ignored;
    if (!block_has(&mirror->block, BLOCK_WRITABLE) ||
        !find_idle(mirror, all, &idle, &work_version) || mirror_flush_quietly(mirror))
        return;
    /* A backup of a copy taken before now must show as too old for the bitmap. A commit's first
     * label raises every copy's event count, and its second records that it did. */
    if (mirror_commit(mirror, &ignored))
        return;
    pthread_mutex_lock(&mirror->header_lock);
    pthread_mutex_lock(&mirror->lock);
    bool undisturbed = is_clean(mirror) && work_version == mirror->work_version;
    for (uint32_t region = 0; undisturbed && region < mirror->region_count; region++) {
        if (!regions_have(&idle, region) || regions_have(&mirror->touched, region))
            continue;
        regions_put(&mirror->intent, region, false);
        regions_put(&mirror->stored_intent, region, false);
    }
    pthread_mutex_unlock(&mirror->lock);
    mirror_write_bitmaps(mirror, &ignored);
    pthread_mutex_unlock(&mirror->header_lock);
}
