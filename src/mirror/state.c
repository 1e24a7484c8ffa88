/* A mirror's state in memory. A copy's role says what it receives now; its roster state, which the
 * labels keep, says what it holds.
 *
 *     role     ABSENT --join--> JOINING --labelled--> RESYNCING --caught up--> ACTIVE
 *                ^                 |                      |                      |
 *                '-----------------'------- drop ---------'----------------------'
 *
 *     roster   EMPTY --caught up--> IN_SYNC --drop--> STALE --caught up--> IN_SYNC
 *                ^--- new, blank or restored, from any state */
#include "mirror/internal.h"

struct copy *mirror_find(struct mirror *mirror, const struct id *member)
{
    EACH_COPY (copy, mirror)
        if (copy->listed && id_equal(&copy->entry.member, member))
            return copy;
    return NULL;
}

size_t mirror_count(struct mirror *mirror, enum role least)
{
    size_t count = 0;
    EACH_COPY (copy, mirror)
        count += copy->listed && copy->role >= least;
    return count;
}

void mirror_build_label(struct mirror *mirror, struct label *label)
{
    *label = mirror->label;
    label->roster_size = 0;
    EACH_COPY (copy, mirror)
        if (copy->listed)
            label->roster[label->roster_size++] = copy->entry;
}

void mirror_publish_traits(struct mirror *mirror)
{
    unsigned changes = mirror->options.writer->changes;
    unsigned shared = BLOCK_ALL_TRAITS & ~(unsigned)BLOCK_LIVE, live = 0;
    int64_t trusted_until = 0;
    EACH_COPY (copy, mirror) {
        unsigned traits =
            copy->role >= ROLE_RESYNCING ? copy->disk->ops->traits(copy->disk) : shared;
        shared &= traits;
        live |= copy->role == ROLE_ACTIVE ? traits & BLOCK_LIVE : 0;
        /* A successor needs every active copy, so a lease on one keeps it out. */
        if (copy->role == ROLE_ACTIVE && traits & BLOCK_LIVE &&
            block_trusted_until(copy->disk) > trusted_until)
            trusted_until = block_trusted_until(copy->disk);
    }
    mirror->trusted_until = trusted_until;
    mirror->traits = shared | live;
    mirror->disk_changes_seen = changes;
}

void mirror_roster_changed(struct mirror *mirror)
{
    mirror->roster_version++;
    mirror->must_record = true;
    mirror_publish_traits(mirror);
}

void mirror_drop(struct mirror *mirror, struct copy *copy, const char *why)
{
    copy->role = ROLE_ABSENT;
    copy->absent_since = now_ms();
    if (copy->entry.state == COPY_IN_SYNC)
        copy->entry.state = COPY_STALE;
    mirror_roster_changed(mirror);
    log_line(mirror->options.writer->log, "member %s is faulty and the array is degraded: %s",
             copy->entry.address, why);
    mirror->drops++;
    event_raise(mirror->options.writer->event, EVENT_DEGRADED, copy->entry.address);
}

void mirror_note_unequal(struct mirror *mirror, struct region_span span)
{
    if (mirror_count(mirror, ROLE_RESYNCING) < 2)
        return;
    for (; (span.first = regions_first(&mirror->intent, span)) < span.end; span.first++) {
        regions_put(&mirror->unequal, span.first, true);
        mirror->has_unequal = true;
    }
    mirror->work_version++;
}

enum health mirror_judge_health(struct mirror *mirror)
{
    size_t active = 0;
    bool resyncing = mirror->has_unequal;
    EACH_COPY (copy, mirror) {
        active += copy->role == ROLE_ACTIVE && block_has(copy->disk, BLOCK_LIVE);
        /* A replacement is not over until its predecessor has left. */
        resyncing |= copy->role == ROLE_ACTIVE ? !id_is_none(&copy->entry.replaces)
                                               : copy->role != ROLE_ABSENT;
    }
    if (active == 0)
        return HEALTH_FAILED;
    if (resyncing && mirror->traits & BLOCK_WRITABLE)
        return HEALTH_RESYNCING;
    return active < max_u64(mirror_count(mirror, ROLE_ABSENT), mirror->label.shape.copies)
               ? HEALTH_DEGRADED
               : HEALTH_CLEAN;
}

void mirror_pending(struct mirror *mirror, struct regions *pending)
{
    *pending = mirror->unequal;
    EACH_COPY (copy, mirror)
        if (copy->role == ROLE_RESYNCING)
            regions_merge(pending, &copy->lacks);
}
