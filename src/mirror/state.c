/* A mirror's state in memory. Each copy has two states. Its role says what the mirror sends to
 * it, and lasts as long as this process. Its roster state says what it holds, and is kept in the
 * labels.
 *
 *     role     ABSENT --join--> JOINING --labelled--> RESYNCING --caught up--> ACTIVE
 *                ^                 |                      |                      |
 *                '-----------------'------- drop ---------'----------------------'
 *
 *     roster   EMPTY --caught up--> IN_SYNC --drop--> STALE --caught up--> IN_SYNC
 *                ^--- new, blank or restored, from any state
 *
 * At assembly, a copy that is up to date goes straight from ABSENT to ACTIVE. */
#include "mirror/internal.h"

struct copy *mirror_find(struct mirror *mirror, const struct id *member)
{
    ASSERT_LOCKED(&mirror->lock);
    EACH_COPY (copy, mirror)
        if (copy->listed && id_equal(&copy->entry.member, member))
            return copy;
    return NULL;
}

size_t mirror_count(struct mirror *mirror, enum role least)
{
    ASSERT_LOCKED(&mirror->lock);
    size_t count = 0;
    EACH_COPY (copy, mirror)
        count += copy->listed && copy->role >= least;
    return count;
}

void mirror_build_label(struct mirror *mirror, struct label *label)
{
    ASSERT_LOCKED(&mirror->lock);
    *label = mirror->label;
    label->roster_size = 0;
    EACH_COPY (copy, mirror)
        if (copy->listed)
            label->roster[label->roster_size++] = copy->entry;
}

void mirror_publish_traits(struct mirror *mirror)
{
    ASSERT_LOCKED(&mirror->lock);
    unsigned changes = mirror->options.writer->changes;
    unsigned shared = BLOCK_ALL_TRAITS & ~(unsigned)BLOCK_LIVE, live = 0;
    int64_t trusted_until = 0;
    EACH_COPY (copy, mirror) {
        if (copy->role < ROLE_RESYNCING)
            continue;
        unsigned traits = block_traits(copy->disk);
        shared &= traits;
        if (copy->role != ROLE_ACTIVE || !(traits & BLOCK_LIVE))
            continue;
        live = BLOCK_LIVE;
        /* A successor must take every active copy, so the longest trust period keeps it out. */
        int64_t until = block_trusted_until(copy->disk);
        if (until > trusted_until)
            trusted_until = until;
    }
    mirror->trusted_until = trusted_until;
    mirror->traits = shared | live;
    mirror->disk_changes_seen = changes;
}

void copy_set_role(struct copy *copy, enum role role)
{
    copy->role = role;
    if (copy->is_current)
        *copy->is_current = role == ROLE_ACTIVE;
    if (role == ROLE_ABSENT) /* The flag may pass to another JBOD. */
        copy->is_current = NULL;
}

void mirror_roster_changed(struct mirror *mirror)
{
    ASSERT_LOCKED(&mirror->lock);
    mirror->roster_version++;
    mirror->must_record = true;
    mirror_publish_traits(mirror);
}

void mirror_drop(struct mirror *mirror, struct copy *copy, const char *why)
{
    ASSERT_LOCKED(&mirror->lock);
    assert(copy->role != ROLE_ABSENT);
    assert(copy->role != ROLE_ACTIVE || mirror_count(mirror, ROLE_ACTIVE) > 1); /* Rule 2. */
    copy_set_role(copy, ROLE_ABSENT);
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
    ASSERT_LOCKED(&mirror->lock);
    size_t active = 0;
    bool resyncing = mirror->has_unequal;
    EACH_COPY (copy, mirror) {
        active += copy->role == ROLE_ACTIVE && block_has(copy->disk, BLOCK_LIVE);
        if (copy->role == ROLE_ACTIVE) /* A replacement lasts until the old member has left. */
            resyncing |= !id_is_none(&copy->entry.replaces);
        else
            resyncing |= copy->role != ROLE_ABSENT;
    }
    if (active == 0)
        return HEALTH_FAILED;
    if (resyncing && mirror->traits & BLOCK_WRITABLE)
        return HEALTH_RESYNCING;
    uint64_t wanted = max_u64(mirror_count(mirror, ROLE_ABSENT), mirror->label.shape.copies);
    return active < wanted ? HEALTH_DEGRADED : HEALTH_CLEAN;
}

void mirror_pending(struct mirror *mirror, struct regions *pending)
{
    ASSERT_LOCKED(&mirror->lock);
    *pending = mirror->unequal;
    EACH_COPY (copy, mirror)
        if (copy->role == ROLE_RESYNCING)
            regions_merge(pending, &copy->lacks);
}
