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

#include "util/parse.h"
#include <stdio.h>

struct copy *mirror_find(struct mirror *mirror, const struct id *member)
{
    ASSERT_LOCKED(&mirror->lock);
    EACH_COPY (copy, mirror)
        if (copy->listed && id_equal(&copy->entry.member, member))
            return copy;
    return NULL;
}

struct copy *mirror_find_slot(struct mirror *mirror, const struct arrival *arrival,
                              struct error *err)
{
    struct copy *listed = mirror_find(mirror, &arrival->member);
    if (listed && (listed->role != ROLE_ABSENT || listed->is_seated || listed->users)) {
        error_set(err, EEXIST, "%s is a duplicate of member %s", arrival->address,
                  listed->entry.address);
        return NULL;
    }
    if (listed)
        return listed;
    EACH_COPY (copy, mirror)
        if (!copy->listed && !copy->users)
            return copy;
    error_set(err, ENOSPC, "a mirror has at most %d members; remove one first", MAX_COPIES);
    return NULL;
}

void copy_assign_disk(struct mirror *mirror, struct copy *copy, const struct arrival *arrival,
                      enum role role)
{
    ASSERT_LOCKED(&mirror->lock);
    assert(copy && copy->listed);
    const struct survey *survey = arrival->survey;
    copy->disk = arrival->disk;
    copy->is_current = arrival->is_current;
    copy->entry.server = arrival->server;
    copy_set_role(copy, role);
    copy->latency_history = (struct latency_history){0};
    copy->free_slot = survey ? survey->free_slot : 0;
    copy->entry.seen_writer = survey ? survey->label.writer : 0;
    copy->entry.seen_events = survey ? survey->label.events : mirror->label.events;
    /* Its next label must outrank the one that it has. */
    mirror->label.events = max_u64(mirror->label.events, copy->entry.seen_events);
    snprintf(copy->entry.address, sizeof copy->entry.address, "%s", arrival->address);
}

int mirror_check_not_last_copy(struct mirror *mirror, const struct copy *leaver, struct error *err)
{
    bool survivor = false;
    EACH_COPY (copy, mirror)
        survivor |=
            copy != leaver && copy->role == ROLE_ACTIVE && block_has(copy->disk, BLOCK_LIVE);
    if (leaver->role == ROLE_ACTIVE && !survivor)
        return FAIL(err, EBUSY, "%s is the last working copy of its data; use replace to move it",
                    leaver->entry.address);
    return 0;
}

size_t mirror_count(struct mirror *mirror, enum role least)
{
    ASSERT_LOCKED(&mirror->lock);
    size_t count = 0;
    EACH_COPY (copy, mirror)
        count += copy->listed && !copy_is_witness(copy) && copy->role >= least;
    return count;
}

/* A lone copy has set no bits for its writes, and may yet lose unflushed ones after they have been
 * copied. So it and a second copy could come to differ anywhere. */
void mirror_expect_second_copy(struct mirror *mirror)
{
    if (mirror_count(mirror, ROLE_ABSENT) == 1 && mirror->has_changed)
        regions_add(&mirror->intent, mirror_whole(mirror));
}

void mirror_note_witness(struct mirror *mirror, struct copy *copy, const char *why)
{
    ASSERT_LOCKED(&mirror->lock);
    const struct writer *writer = mirror->options.writer;
    if (!copy_is_witness(copy) || copy->is_missed == (why != NULL))
        return;
    copy->is_missed = why;
    if (!why) {
        log_line(writer->log, "witness %s is back", copy->entry.address);
        return;
    }
    log_line(writer->log, "witness %s is faulty and the volume is degraded: %s",
             copy->entry.address, why);
    mirror->drops++;
    event_raise(writer->event, EVENT_DEGRADED, copy->entry.address);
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
    unsigned shared = BLOCK_ALL_TRAITS & ~(unsigned)(BLOCK_LIVE | BLOCK_ANSWERS), live = 0;
    int64_t trusted_until = 0;
    bool needs_majority = mirror->label.needs_majority;
    EACH_COPY (copy, mirror) {
        if (copy->role < ROLE_RESYNCING)
            continue;
        unsigned traits = block_traits(copy->disk);
        shared &= traits;
        live |= copy->role == ROLE_ACTIVE ? traits & (BLOCK_LIVE | BLOCK_ANSWERS) : 0;
        if (copy->role != ROLE_ACTIVE || !(traits & (needs_majority ? BLOCK_ANSWERS : BLOCK_LIVE)))
            continue;
        /* A successor must take every active copy, so the longest trust period keeps it out. */
        int64_t until = block_trusted_until(copy->disk);
        if (until > trusted_until)
            trusted_until = until;
    }
    if (!needs_majority || is_majority(mirror_voters(mirror), mirror_live_members(mirror)))
        mirror->minority_since = 0;
    else if (!mirror->minority_since)
        mirror->minority_since = now_ms();
    /* Both must hold. Until a label has the rule, a successor needs only the active copies. */
    int64_t by_majority = needs_majority ? mirror_majority_trust(mirror) : trusted_until;
    mirror->trusted_until = by_majority < trusted_until ? by_majority : trusted_until;
    mirror->needs_majority = needs_majority;
    if (mirror->label.shape.is_volume)
        mirror->options.writer->needs_majority = needs_majority;
    mirror->traits = shared | live;
    mirror->disk_changes_seen = changes;
}

bool mirror_copies_are_equal(struct mirror *mirror)
{
    return !mirror->has_unequal &&
           mirror_count(mirror, ROLE_ACTIVE) == mirror_count(mirror, ROLE_ABSENT);
}

void copy_set_role(struct copy *copy, enum role role)
{
    copy->role = role;
    if (copy->is_current)
        *copy->is_current = role == ROLE_ACTIVE;
    if (role == ROLE_ABSENT) /* The flag may pass to another JBOD. */
        copy->is_current = NULL;
    if (role != ROLE_JOINING)
        copy->catch_up = 0;
}

void mirror_roster_changed(struct mirror *mirror)
{
    ASSERT_LOCKED(&mirror->lock);
    mirror->roster_version++;
    mirror->must_record = true;
    mirror_publish_traits(mirror);
}

void mirror_votes_changed(struct mirror *mirror)
{
    mirror_roster_changed(mirror);
    mirror->votes_version = mirror->roster_version;
}

void mirror_start_resync(struct mirror *mirror, struct copy *copy)
{
    ASSERT_LOCKED(&mirror->lock);
    assert(copy->role == ROLE_JOINING);
    bool rebuild = copy->entry.state == COPY_EMPTY;

    copy->lacks = mirror->intent;
    if (rebuild)
        regions_add(&copy->lacks, (struct region_span){copy->entry.rebuilt, mirror->region_count});
    copy_set_role(copy, ROLE_RESYNCING);
    mirror->work_version++;
    mirror->options.writer->changes++;
    mirror_publish_traits(mirror);
    uint64_t size = regions_count(&copy->lacks, mirror_whole(mirror)) * mirror->label.region_size;
    const char *what = "the bitmap marks";
    if (rebuild)
        what = copy->entry.rebuilt ? "its rebuild goes on with" : "a full rebuild of";
    log_line(mirror->options.writer->log, "member %s is resyncing: %s %s", copy->entry.address,
             what, size_format(min_u64(size, mirror->block.size)).text);
    event_raise(mirror->options.writer->event, EVENT_REBUILD_STARTED, copy->entry.address);
}

void mirror_await_catch_up(struct mirror *mirror, struct copy *copy)
{
    ASSERT_LOCKED(&mirror->lock);
    assert(copy->role == ROLE_JOINING || copy->role == ROLE_RESYNCING);
    if (copy->entry.state == COPY_IN_SYNC) /* Its promotion was cut short. */
        copy->entry.state = COPY_STALE;
    copy_set_role(copy, ROLE_JOINING);
    copy->catch_up = ++mirror->catch_ups;
    mirror->work_version++;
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

enum health mirror_judge_copies(struct mirror *mirror)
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
    if (active == 0 || mirror->minority_since)
        return HEALTH_FAILED;
    if (resyncing && mirror->traits & BLOCK_WRITABLE)
        return HEALTH_RESYNCING;
    uint64_t wanted = max_u64(mirror_count(mirror, ROLE_ABSENT), mirror->label.shape.copies);
    return active < wanted ? HEALTH_DEGRADED : HEALTH_CLEAN;
}

/* A volume whose voters are still changing counts as resyncing, so that `wait` covers that too. */
enum health mirror_judge_health(struct mirror *mirror)
{
    enum health health = mirror_judge_copies(mirror);
    if (!mirror->label.shape.is_volume || health == HEALTH_FAILED || health == HEALTH_RESYNCING)
        return health;
    unsigned live = mirror_live_members(mirror), voters = mirror_voters(mirror);
    bool is_changing =
        live & ~voters || !mirror_votes_are_recorded(mirror) ||
        (mirror->label.needs_majority && __builtin_popcount(voters) < VOTERS_FOR_MAJORITY);
    EACH_COPY (copy, mirror) {
        if (copy_is_witness(copy) && !(live & copy_bit(mirror, copy)))
            health = HEALTH_DEGRADED;
        else if (copy_is_witness(copy))
            is_changing |= !id_is_none(&copy->entry.replaces);
    }
    return is_changing && mirror->traits & BLOCK_WRITABLE ? HEALTH_RESYNCING : health;
}

void mirror_pending(struct mirror *mirror, struct regions *pending)
{
    ASSERT_LOCKED(&mirror->lock);
    *pending = mirror->unequal;
    EACH_COPY (copy, mirror)
        if (copy->role == ROLE_RESYNCING)
            regions_merge(pending, &copy->lacks);
}

int mirror_manifest(struct mirror *mirror, struct manifest *manifest, struct error *err)
{
    pthread_mutex_lock(&mirror->lock);
    bool is_lost = !mirror->manifest && !id_is_none(&mirror->label.manifest);
    if (mirror->manifest)
        *manifest = *mirror->manifest;
    else
        memset(manifest, 0, sizeof *manifest);
    pthread_mutex_unlock(&mirror->lock);
    return is_lost ? FAIL(err, EIO, "no copy that is in sync has the list of its snapshots") : 0;
}

void mirror_note_obstacle(struct mirror *mirror, const struct error *why)
{
    enum { LASTS_MS = 2000 };
    pthread_mutex_lock(&mirror->lock);
    if (now_ms() >= mirror->obstacle_until)
        mirror->obstacle_since = now_ms();
    mirror->obstacle_until = now_ms() + LASTS_MS;
    mirror->obstacle = *why;
    pthread_mutex_unlock(&mirror->lock);
}
