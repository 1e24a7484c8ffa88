/* Keeps the copies' labels and write-intent bitmaps up to date. */
#include "mirror/internal.h"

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
    struct fanout fanout;
    struct label label;
    pthread_mutex_lock(&mirror->lock);
    uint64_t version = mirror->roster_version;
    mirror->label.events++;
    fanout_gather_locked(&fanout, mirror, ROLE_JOINING);
    struct leg *end = fanout.legs + fanout.count;
    for (struct leg *leg = fanout.legs; leg < end; leg++) {
        leg->copy->entry.tried_run = mirror->label.run;
        leg->chosen = leg->role == ROLE_ACTIVE;
    }
    mirror_snapshot(mirror, &label);
    pthread_mutex_unlock(&mirror->lock);

    fanout_act(&fanout, write_label, &label);
    bool reached_one = false;
    for (struct leg *leg = fanout.legs; leg < end; leg++)
        reached_one |= leg->asked && !leg->outcome.code;
    for (struct leg *leg = fanout.legs; leg < end; leg++)
        leg->chosen = reached_one && !leg->asked;
    fanout_act(&fanout, write_label, &label);

    pthread_mutex_lock(&mirror->lock);
    for (struct leg *leg = fanout.legs; leg < end; leg++) {
        if (!leg->asked || leg->outcome.code)
            continue;
        leg->copy->entry.seen_run = label.run;
        leg->copy->entry.seen_events = label.events;
        leg->copy->free_slot = !leg->copy->free_slot;
    }
    pthread_mutex_unlock(&mirror->lock);
    int rc = fanout_finish(&fanout, err);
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

int mirror_write_bitmaps(struct mirror *mirror, struct error *err)
{
    struct fanout fanout;
    pthread_mutex_lock(&mirror->lock);
    struct regions intent = mirror->intent;
    fanout_gather_locked(&fanout, mirror, ROLE_JOINING);
    pthread_mutex_unlock(&mirror->lock);
    struct bitmap bitmap = {.size = bitmap_size(mirror->region_count)};
    bitmap_encode(&intent, mirror->region_count, bitmap.bytes);
    fanout_act(&fanout, write_bitmap, &bitmap);
    int rc = fanout_finish(&fanout, err);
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
    int rc = is_stored(mirror, needed) ? 0 : mirror_write_bitmaps(mirror, err);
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
