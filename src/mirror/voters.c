/* How a volume's voters come and go, and how a member changes between copy and witness.
 *
 *     admitted --a copy: in sync; a witness: labelled--> votes --removed or replaced--> gone
 *
 * A newcomer has no vote at first, so that a long rebuild, or its failure, cannot cost the volume
 * its majority. Each change of the voters is recorded before the next begins (rule 9). */

#include "mirror/internal.h"

static bool may_have_forgotten(const struct mirror *mirror, const struct arrival *arrival)
{
    return !arrival->survey || arrival->has_forgotten ||
           arrival->survey->promise.term > mirror->label.term;
}

void mirror_seat(struct mirror *mirror, const struct arrival *arrival)
{
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = mirror_find(mirror, &arrival->member);
    copy_assign_disk(mirror, copy, arrival, ROLE_ABSENT);
    copy->is_seated = true;
    copy->briefed = (struct id){0};
    mirror_publish_traits(mirror);
    pthread_mutex_unlock(&mirror->lock);
}

bool mirror_seat_if_needed(struct mirror *mirror, const struct arrival *arrival)
{
    if (!arrival->survey || may_have_forgotten(mirror, arrival) ||
        !block_has(arrival->disk, BLOCK_LIVE))
        return false;
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = mirror_find(mirror, &arrival->member);
    bool is_needed = mirror->minority_since && copy && copy->entry.votes &&
                     copy->role == ROLE_ABSENT && !copy->is_seated && !copy->users;
    if (is_needed && arrival->rebuild) {
        copy->entry.state = COPY_EMPTY;
        copy->entry.rebuilt = 0;
        mirror_roster_changed(mirror);
    }
    pthread_mutex_unlock(&mirror->lock);
    if (is_needed)
        mirror_seat(mirror, arrival);
    return is_needed;
}

void mirror_unseat_copies(struct mirror *mirror)
{
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror)
        copy->is_seated &= copy_is_witness(copy) && !copy->entry.is_failed_by_operator;
    mirror_publish_traits(mirror);
    pthread_mutex_unlock(&mirror->lock);
}

int mirror_prepare_header(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    ASSERT_LOCKED(&mirror->membership);
    bool is_volume = mirror->label.shape.is_volume;
    if (mirror->needs_majority && may_have_forgotten(mirror, arrival) &&
        mirror_commit(mirror, err)) /* Rule 10. */
        return FAIL_WITHIN(err, "%s cannot join yet", arrival->address);
    if (!arrival->survey)
        return header_format(arrival->disk, err) ? err->code
               : is_volume                       ? promise_format(arrival->disk, err)
                                                 : 0;
    return arrival->survey->marker_is_damaged ? header_write_marker(arrival->disk, err) : 0;
}

static int admit_witness(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = mirror_find_slot(mirror, arrival, err);
    pthread_mutex_unlock(&mirror->lock);
    if (!copy || mirror_prepare_header(mirror, arrival, err))
        return error_nonzero(err->code);

    pthread_mutex_lock(&mirror->lock);
    if (!copy->listed)
        copy->entry =
            (struct roster_entry){arrival->member, arrival->replaces, .state = COPY_WITNESS};
    copy->entry.is_failed_by_operator = false;
    copy->listed = copy->is_seated = true;
    copy->briefed = (struct id){0};
    copy_assign_disk(mirror, copy, arrival, ROLE_ABSENT);
    mirror_roster_changed(mirror);
    pthread_mutex_unlock(&mirror->lock);

    int rc = mirror_record(mirror, err);
    mirror_tend_witnesses(mirror);
    return rc;
}

int mirror_admit_witness(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    assert(mirror->label.shape.is_volume);
    if (!block_has(arrival->disk, BLOCK_WRITABLE) || !block_has(&mirror->block, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "%s cannot join: the volume is read-only", arrival->address);
    pthread_mutex_lock(&mirror->membership);
    int rc = admit_witness(mirror, arrival, err);
    pthread_mutex_unlock(&mirror->membership);
    return rc;
}

/* The caller holds `lock`. Returns whether the label has changed. */
static bool change_one_vote(struct mirror *mirror)
{
    unsigned voters = mirror_voters(mirror), live = mirror_live_members(mirror);
    EACH_COPY (copy, mirror) {
        unsigned bit = copy_bit(mirror, copy);
        bool is_ready = copy->role == ROLE_ACTIVE ||
                        (copy_is_witness(copy) && copy->entry.seen_writer == mirror->label.writer);
        bool makes_three = __builtin_popcount(voters | bit) >= VOTERS_FOR_MAJORITY;
        if (!is_ready || !(bit & live & ~voters) ||
            ((makes_three || mirror->label.needs_majority) && !is_majority(voters | bit, live)))
            continue;
        copy->entry.votes = true;
        mirror->label.needs_majority |= makes_three;
        return true;
    }
    bool lifts_rule =
        mirror->label.needs_majority && __builtin_popcount(voters) < VOTERS_FOR_MAJORITY;
    mirror->label.needs_majority &= !lifts_rule;
    return lifts_rule;
}

void mirror_settle_votes(struct mirror *mirror)
{
    ASSERT_LOCKED(&mirror->membership);
    struct error ignored; /* The next request, or the upkeep, records it. */
    pthread_mutex_lock(&mirror->lock);
    bool has_changed = mirror->label.shape.is_volume && mirror_votes_are_recorded(mirror) &&
                       change_one_vote(mirror);
    if (has_changed)
        mirror_votes_changed(mirror);
    pthread_mutex_unlock(&mirror->lock);
    if (has_changed)
        mirror_record(mirror, &ignored);
}

/* The caller holds `lock`. The member keeps its seat until the label is recorded, since the
 * majority may need it. */
static int make_copy(struct mirror *mirror, struct copy *witness, const struct id *replaces,
                     struct error *err)
{
    if (!witness->is_seated)
        return FAIL(err, ENOTCONN, "witness %s is out of service", witness->entry.address);
    mirror_expect_second_copy(mirror);
    witness->entry.state = COPY_EMPTY;
    witness->entry.rebuilt = 0;
    witness->entry.replaces = *replaces;
    return 0;
}

/* The caller holds header_lock and `lock`. */
static int make_witness(struct mirror *mirror, struct copy *copy, struct error *err)
{
    if (mirror_check_not_last_copy(mirror, copy, err))
        return err->code;
    copy->is_seated = copy->role != ROLE_ABSENT;
    copy_set_role(copy, ROLE_ABSENT);
    copy->entry.state = COPY_WITNESS;
    copy->entry.rebuilt = 0;
    return 0;
}

int mirror_convert(struct mirror *mirror, const struct id *member, bool to_witness,
                   const struct id *replaces, struct error *err)
{
    assert(mirror->label.shape.is_volume);
    mirror_flush_quietly(mirror); /* The copy that is to remain may have died unnoticed. */
    pthread_mutex_lock(&mirror->membership);
    pthread_mutex_lock(&mirror->header_lock);
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = mirror_find(mirror, member);
    int rc = copy ? 0 : FAIL(err, ENOENT, "it is no longer a member");
    if (!rc && copy_is_witness(copy) != to_witness)
        rc = to_witness ? make_witness(mirror, copy, err) : make_copy(mirror, copy, replaces, err);
    if (!rc)
        mirror_roster_changed(mirror);
    pthread_mutex_unlock(&mirror->lock);
    pthread_mutex_unlock(&mirror->header_lock);
    if (!rc)
        rc = mirror_record(mirror, err);
    mirror_unseat_copies(mirror);
    pthread_mutex_unlock(&mirror->membership);
    return rc;
}

int mirror_set_copies(struct mirror *mirror, uint32_t copies, struct error *err)
{
    assert(mirror->label.shape.is_volume && copies >= 1 && copies < MAX_COPIES);
    pthread_mutex_lock(&mirror->lock);
    mirror->label.shape.copies = copies;
    pthread_mutex_unlock(&mirror->lock);
    return mirror_commit(mirror, err);
}
