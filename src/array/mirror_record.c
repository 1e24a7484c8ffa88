/* Keeps the copies' labels and write-intent bitmaps up to date. */
#include "array/mirror_internal.h"

static int write_label(struct copy *copy, const void *context, struct error *err)
{
    struct label label = *(const struct label *)context;
    label.member = copy->entry.member;
    return header_write_label(copy->disk, &label, copy->free_slot, err);
}

/* Active copies go first. If a newcomer's label called it in sync while theirs did not, it could
 * later carry on alone, and they would start without it and serve stale data. */
static int commit_once(struct mirror *mirror, struct error *err)
{
    struct team team;
    struct label label;
    pthread_mutex_lock(&mirror->lock);
    uint64_t version = mirror->roster_version;
    mirror->label.events++;
    team_gather_locked(&team, mirror, ROLE_JOINING);
    struct player *end = team.players + team.count;
    for (struct player *player = team.players; player < end; player++) {
        player->copy->entry.tried_run = mirror->label.run;
        player->chosen = player->role == ROLE_ACTIVE;
    }
    mirror_snapshot(mirror, &label);
    pthread_mutex_unlock(&mirror->lock);

    team_act(&team, write_label, &label);
    bool reached_one = false;
    for (struct player *player = team.players; player < end; player++)
        reached_one |= player->asked && !player->outcome.code;
    for (struct player *player = team.players; player < end; player++)
        player->chosen = reached_one && !player->asked;
    team_act(&team, write_label, &label);

    pthread_mutex_lock(&mirror->lock);
    for (struct player *player = team.players; player < end; player++) {
        if (!player->asked || player->outcome.code)
            continue;
        player->copy->entry.seen_run = label.run;
        player->copy->entry.seen_events = label.events;
        player->copy->free_slot = !player->copy->free_slot;
    }
    pthread_mutex_unlock(&mirror->lock);
    int rc = team_finish(&team, err);
    pthread_mutex_lock(&mirror->lock);
    if (!rc)
        mirror->recorded_version = version;
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

static bool labels_are_behind(struct mirror *mirror)
{
    pthread_mutex_lock(&mirror->lock);
    bool behind = mirror->must_record && mirror->recorded_version != mirror->roster_version;
    pthread_mutex_unlock(&mirror->lock);
    return behind;
}

int mirror_record(struct mirror *mirror, struct error *err)
{
    if (!labels_are_behind(mirror))
        return 0;
    if (!block_has(&mirror->block, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "a member is read-only");
    int rc = 0;
    pthread_mutex_lock(&mirror->header_lock);
    while (!rc && labels_are_behind(mirror))
        rc = commit_once(mirror, err);
    pthread_mutex_unlock(&mirror->header_lock);
    return rc;
}

int mirror_commit(struct mirror *mirror, struct error *err)
{
    pthread_mutex_lock(&mirror->lock);
    mirror_roster_changed(mirror);
    pthread_mutex_unlock(&mirror->lock);
    return mirror_record(mirror, err);
}

struct bitmap {
    size_t size;
    uint8_t bytes[HEADER_PAGE];
};

static int write_bitmap(struct copy *copy, const void *context, struct error *err)
{
    const struct bitmap *bitmap = context;
    return header_write(copy->disk, BITMAP_OFFSET, bitmap->bytes, bitmap->size, err);
}

/* The caller holds header_lock. */
static int write_bitmaps(struct mirror *mirror, struct error *err)
{
    struct team team;
    pthread_mutex_lock(&mirror->lock);
    struct regions intent = mirror->intent;
    team_gather_locked(&team, mirror, ROLE_JOINING);
    pthread_mutex_unlock(&mirror->lock);
    struct bitmap bitmap = {.size = bitmap_size(mirror->region_count)};
    bitmap_encode(&intent, mirror->region_count, bitmap.bytes);
    team_act(&team, write_bitmap, &bitmap);
    int rc = team_finish(&team, err);
    pthread_mutex_lock(&mirror->lock);
    if (!rc)
        mirror->stored_intent = intent;
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

static bool is_stored(struct mirror *mirror, const struct region_span *span)
{
    pthread_mutex_lock(&mirror->lock);
    bool stored = span && regions_count(&mirror->stored_intent, *span) == span->end - span->first;
    pthread_mutex_unlock(&mirror->lock);
    return stored;
}

int mirror_store_intent(struct mirror *mirror, const struct region_span *needed, struct error *err)
{
    if (is_stored(mirror, needed))
        return 0;
    pthread_mutex_lock(&mirror->header_lock);
    /* The writer before this one has often stored these bits along with its own. */
    int rc = is_stored(mirror, needed) ? 0 : write_bitmaps(mirror, err);
    pthread_mutex_unlock(&mirror->header_lock);
    return rc;
}

int mirror_load_intent(struct mirror *mirror, struct block *disk, struct error *err)
{
    uint8_t bytes[HEADER_PAGE];
    struct regions found;
    if (block_do(disk, BLOCK_READ, BITMAP_OFFSET, bitmap_size(mirror->region_count), bytes, err))
        return err->code;
    bitmap_decode(bytes, mirror->region_count, &found);
    pthread_mutex_lock(&mirror->lock);
    regions_merge(&mirror->intent, &found);
    pthread_mutex_unlock(&mirror->lock);
    return 0;
}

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
        if (mirror->writers[region] || (!all && regions_have(&mirror->touched, region)))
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
    /* A backup of a copy taken before now must show as too old for the bitmap. The first commit
     * raises every copy's event count, and the second records that it did. */
    for (int commits = 0; commits < 2; commits++)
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
    write_bitmaps(mirror, &ignored);
    pthread_mutex_unlock(&mirror->header_lock);
}

void mirror_settle(struct mirror *mirror)
{
    struct error ignored;
    mirror_sweep(mirror, true);
    mirror_record(mirror, &ignored);
}
