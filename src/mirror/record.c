/* Writes the labels and the write-intent bitmap to the copies.
 *
 * A label write can be torn, so each copy has two label slots that are written in turn. A
 * changed roster is written twice, once to each slot, so that damage to one cannot bring back
 * the old roster:
 *
 *     changed in memory --commit_once--> in one slot --commit_once--> in both slots
 *     (roster_version)                   (written_version)            (recorded_version) */
#include "mirror/internal.h"

/* Sends the label to the chosen legs, and notes which now have it. Returns whether any does. */
static bool write_labels(struct fanout *fanout, struct label *label)
{
    uint8_t pages[MAX_COPIES][HEADER_PAGE];
    EACH_LEG (leg, fanout) {
        label->member = leg->copy->entry.member;
        if (leg->chosen)
            leg->request = header_label_request(leg->copy->disk, label, leg->copy->free_slot,
                                                pages[leg - fanout->legs]);
    }
    fanout_send(fanout);
    bool reached_one = false;
    pthread_mutex_lock(&fanout->mirror->lock);
    EACH_LEG (leg, fanout) {
        if (!leg->chosen || leg->outcome.code)
            continue;
        leg->copy->entry.seen_writer = label->writer;
        leg->copy->entry.seen_events = label->events;
        leg->copy->free_slot = !leg->copy->free_slot;
        reached_one = true;
    }
    pthread_mutex_unlock(&fanout->mirror->lock);
    return reached_one;
}

/* Writes one new label to every copy that is not absent. The active copies go first. Otherwise a
 * crash could leave a newcomer's label calling it in sync while theirs do not. It could then
 * carry on alone, and they would later start without it and serve old data.
 *
 * The caller holds header_lock. With `strict`, any copy's failure is the result, and no copy is
 * dropped. */
static int commit_once(struct mirror *mirror, bool strict, struct error *err)
{
    ASSERT_LOCKED(&mirror->header_lock);
    struct fanout fanout;
    struct label label;
    pthread_mutex_lock(&mirror->lock);
    mirror_publish_traits(mirror);
    if (mirror->minority_since) {
        int rc = mirror_fail_for_minority(mirror, err);
        pthread_mutex_unlock(&mirror->lock);
        return rc;
    }
    uint64_t version = mirror->roster_version;
    unsigned voters = mirror_voters(mirror), stored = 0;
    mirror->label.events++;
    EACH_COPY (copy, mirror)
        if (copy->is_seated)
            copy->entry.tried_writer = mirror->label.writer;
    fanout_gather_locked(&fanout, mirror, ROLE_JOINING);
    EACH_LEG (leg, &fanout) {
        leg->copy->entry.tried_writer = mirror->label.writer;
        leg->chosen = leg->role == ROLE_ACTIVE;
    }
    mirror_build_label(mirror, &label);
    pthread_mutex_unlock(&mirror->lock);

    bool reached_one = write_labels(&fanout, &label);
    EACH_LEG (leg, &fanout)
        leg->chosen = reached_one && !leg->asked;
    write_labels(&fanout, &label);

    const struct leg *refuser = NULL;
    EACH_LEG (leg, &fanout) {
        leg->is_blameless = strict;
        refuser = strict && leg_has_failed(leg) ? leg : refuser;
        stored |= leg->asked && !leg->outcome.code ? copy_bit(mirror, leg->copy) : 0;
    }
    int rc = fanout_finish(&fanout, err);
    if (refuser)
        return FAIL(err, refuser->outcome.code, "%s", refuser->outcome.text);
    if (!rc)
        rc = mirror_complete_majority(mirror, &label, voters, stored, err);
    pthread_mutex_lock(&mirror->lock);
    assert(mirror->recorded_version <= mirror->written_version &&
           mirror->written_version <= version);
    if (!rc && mirror->written_version == version)
        mirror->recorded_version = version;
    if (!rc)
        mirror->written_version = version;
    if (!rc && label.shape.is_volume)
        mirror->last_label = label;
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
        rc = commit_once(mirror, false, err);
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

static int commit_and_record(struct mirror *mirror, bool strict, struct error *err)
{
    pthread_mutex_lock(&mirror->header_lock);
    int rc = commit_once(mirror, strict, err);
    pthread_mutex_unlock(&mirror->header_lock);
    return rc ? rc : mirror_record(mirror, err);
}

int mirror_refresh_labels(struct mirror *mirror, struct error *err)
{
    return commit_and_record(mirror, false, err);
}

int mirror_take_over(struct mirror *mirror, bool may_drop, struct error *err)
{
    mirror->must_record = true;
    return commit_and_record(mirror, !may_drop, err);
}

int mirror_write_bitmaps(struct mirror *mirror, struct error *err)
{
    ASSERT_LOCKED(&mirror->header_lock);
    struct fanout fanout;
    pthread_mutex_lock(&mirror->lock);
    struct regions intent = mirror->intent;
    uint32_t region_count = mirror->region_count;
    fanout_gather_locked(&fanout, mirror, ROLE_JOINING);
    pthread_mutex_unlock(&mirror->lock);
    uint8_t page[HEADER_PAGE];
    EACH_LEG (leg, &fanout)
        leg->request = header_bitmap_request(leg->copy->disk, &intent, region_count, page);
    fanout_send(&fanout);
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
    /* The thread that had the lock before has often stored these bits along with its own. */
    int rc = is_stored(mirror, needed) ? 0 : mirror_write_bitmaps(mirror, err);
    pthread_mutex_unlock(&mirror->header_lock);
    return rc;
}

int mirror_load_intent(struct mirror *mirror, struct block *disk, struct error *err)
{
    uint8_t bytes[HEADER_PAGE];
    struct regions found;
    int rc =
        block_do(disk, BLOCK_READ, BITMAP_OFFSET, bitmap_size(mirror->region_count), bytes, err);
    if (rc && !block_is_unreadable(rc))
        return rc;
    if (rc) /* Every bit then counts as set, and clearing them rewrites the page. */
        memset(bytes, 0, sizeof bytes);
    bitmap_decode(bytes, mirror->region_count, &found);
    pthread_mutex_lock(&mirror->lock);
    regions_merge(&mirror->intent, &found);
    pthread_mutex_unlock(&mirror->lock);
    return 0;
}
