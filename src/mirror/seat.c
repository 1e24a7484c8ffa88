/* Writes labels to seated members: those that vote and get no data, as a witness does.
 *
 * A witness may be a small machine far away, and no request should wait for it. So while the copies
 * are a majority by themselves, it gets each label later, from a background thread. It is written
 * at once only when the majority needs it. */

#include "mirror/internal.h"
#include "util/bytes.h"
#include <stdlib.h>

/* A stale copy may have an old snapshot under a name that has been used again. A witness that has
 * the manifest lets a reader see that. No vote depends on it, so only a lost connection fails. */
static int brief_witness(struct mirror *mirror, struct copy *copy, const struct label *label,
                         struct error *err)
{
    uint8_t *bytes = NULL;
    size_t size = 0;
    pthread_mutex_lock(&mirror->lock);
    if (copy_is_witness(copy) && mirror->manifest && !id_equal(&copy->briefed, &label->manifest) &&
        id_equal(&mirror->label.manifest, &label->manifest) &&
        (bytes = calloc(1, MANIFEST_MAX_SIZE + HEADER_PAGE))) {
        size = manifest_encode(mirror->manifest, bytes + 4);
        put_number(&(uint8_t *){bytes}, 4, size);
        copy->briefed = label->manifest;
    }
    pthread_mutex_unlock(&mirror->lock);
    if (!bytes)
        return 0;
    struct block_request request = {.op = BLOCK_WRITE,
                                    .offset = WITNESS_MANIFEST_OFFSET,
                                    .length = round_up(4 + size, HEADER_PAGE),
                                    .data = bytes,
                                    .fua = true};
    int rc = block_submit(copy->disk, &request, err);
    free(bytes);
    pthread_mutex_lock(&mirror->lock);
    if (rc == ENOTCONN)
        copy->briefed = (struct id){0};
    pthread_mutex_unlock(&mirror->lock);
    return rc == ENOTCONN ? rc : 0;
}

/* The caller holds seat_lock. Returns whether the member has the label, or a later one. */
static bool write_to_seat(struct mirror *mirror, struct copy *copy, struct label *label)
{
    ASSERT_LOCKED(&mirror->seat_lock);
    pthread_mutex_lock(&mirror->lock);
    bool is_seated = copy->is_seated;
    bool has_it = is_seated && copy->entry.seen_writer == label->writer &&
                  copy->entry.seen_events >= label->events && block_has(copy->disk, BLOCK_LIVE);
    /* A member that has just been seated may have a label that outranks this one. */
    bool is_due = is_seated && !has_it && label->events >= copy->entry.seen_events;
    label->member = copy->entry.member;
    copy->users += is_due;
    pthread_mutex_unlock(&mirror->lock);
    if (!is_due)
        return has_it;

    struct error failure;
    int rc = brief_witness(mirror, copy, label, &failure);
    if (!rc)
        rc = header_write_label(copy->disk, label, copy->free_slot, &failure);
    pthread_mutex_lock(&mirror->lock);
    copy->users--;
    if (!rc) {
        copy->entry.seen_writer = label->writer;
        copy->entry.seen_events = label->events;
        copy->free_slot = !copy->free_slot;
    } else if (rc != ENOTCONN) { /* Otherwise its remote reconnects, and it keeps its seat. */
        copy->is_seated = false;
        mirror_publish_traits(mirror);
    }
    mirror_note_witness(mirror, copy, rc ? failure.text : NULL);
    pthread_mutex_unlock(&mirror->lock);
    return !rc;
}

int mirror_complete_majority(struct mirror *mirror, struct label *label, unsigned voters,
                             unsigned stored, struct error *err)
{
    if (!label->needs_majority || is_majority(voters, stored))
        return 0;
    pthread_mutex_lock(&mirror->seat_lock);
    EACH_COPY (copy, mirror)
        if (!is_majority(voters, stored) && voters & ~stored & copy_bit(mirror, copy) &&
            write_to_seat(mirror, copy, label))
            stored |= copy_bit(mirror, copy);
    pthread_mutex_unlock(&mirror->seat_lock);
    if (is_majority(voters, stored))
        return 0;
    pthread_mutex_lock(&mirror->lock);
    int rc = mirror_fail_for_minority(mirror, err);
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

void mirror_tend_witnesses(struct mirror *mirror)
{
    if (!mirror->label.shape.is_volume)
        return;
    pthread_mutex_lock(&mirror->seat_lock);
    pthread_mutex_lock(&mirror->lock);
    struct label label = mirror->last_label;
    pthread_mutex_unlock(&mirror->lock);
    EACH_COPY (copy, mirror)
        if (label.roster_size)
            write_to_seat(mirror, copy, &label);
    pthread_mutex_unlock(&mirror->seat_lock);
}
