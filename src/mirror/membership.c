/* How copies come and go. state.c draws their states. A copy that returns takes these steps, in
 * an order that leaves the labels true after a crash at any point:
 *
 *     join      label it as not in sync, and give it the bitmap
 *     catch up  if it is a volume's, give it the snapshots (catch_up.c)
 *     resync    send it new changes, while resync.c copies what it lacks
 *     promote   flush it, label it as in sync, and only then let it serve reads (rule 4) */
#include "mirror/internal.h"
#include "util/parse.h"

#include <stdio.h>

static int check_size(const struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    uint64_t needed = mirror->label.shape.data_offset + mirror->block.size;
    if (arrival->disk->size >= needed)
        return 0;
    return FAIL(err, ENOSPC, "%s is too small: it has %s, and a member needs %s", arrival->address,
                size_format(arrival->disk->size).text, size_format(needed).text);
}

int mirror_activate(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    if (check_size(mirror, arrival, err) || mirror_load_intent(mirror, arrival->disk, err))
        return err->code;
    pthread_mutex_lock(&mirror->lock);
    copy_assign_disk(mirror, mirror_find(mirror, &arrival->member), arrival, ROLE_ACTIVE);
    pthread_mutex_unlock(&mirror->lock);
    return 0;
}

/* Rule 5: the first label that calls this copy stale goes to the copy itself. */
int mirror_fence(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    struct label label;
    pthread_mutex_lock(&mirror->lock);
    assert(mirror->written_version == 0); /* Rule 5. */
    struct copy *copy = mirror_find(mirror, &arrival->member);
    copy_assign_disk(mirror, copy, arrival, ROLE_ABSENT);
    copy->entry.state = arrival->rebuild ? COPY_EMPTY : COPY_STALE;
    copy->entry.rebuilt = 0;
    copy->entry.tried_writer = mirror->label.writer;
    mirror->label.events++;
    mirror_build_label(mirror, &label);
    pthread_mutex_unlock(&mirror->lock);
    label.member = arrival->member;
    return header_write_label(arrival->disk, &label, copy->free_slot, err);
}

static int prepare_disk(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    if (!block_has(arrival->disk, BLOCK_WRITABLE) || !block_has(&mirror->block, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "%s cannot be resynchronised: a member is read-only",
                    arrival->address);
    if (!block_has(&mirror->block, BLOCK_LIVE))
        return FAIL(err, ENOTCONN,
                    "%s cannot join until a member that is in sync is reachable again",
                    arrival->address);
    /* The first flush may fail for writes that this disk lost in a restart. That concerns no
     * client: another copy has them, and the bitmap still has their regions. */
    block_flush(arrival->disk, err);
    if (check_size(mirror, arrival, err) || block_flush(arrival->disk, err))
        return err->code;
    if (mirror_prepare_header(mirror, arrival, err))
        return err->code;
    return arrival->rebuild || !arrival->survey ? 0
                                                : mirror_load_intent(mirror, arrival->disk, err);
}

static int join(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    ASSERT_LOCKED(&mirror->membership);
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = mirror_find_slot(mirror, arrival, err);
    pthread_mutex_unlock(&mirror->lock);
    if (!copy || prepare_disk(mirror, arrival, err))
        return error_nonzero(err->code);

    pthread_mutex_lock(&mirror->lock);
    mirror_expect_second_copy(mirror);
    bool is_new = !copy->listed;
    if (is_new)
        copy->entry =
            (struct roster_entry){arrival->member, arrival->replaces, .state = COPY_EMPTY};
    if (arrival->rebuild || !arrival->survey) {
        copy->entry.state = COPY_EMPTY;
        copy->entry.rebuilt = 0;
    }
    copy->entry.is_failed_by_operator = false;
    copy->listed = true;
    copy_assign_disk(mirror, copy, arrival, ROLE_JOINING);
    mirror_roster_changed(mirror);
    pthread_mutex_unlock(&mirror->lock);

    /* The copy's own label must say that it is not in sync before a resync half changes it. */
    int rc = mirror_record(mirror, err);
    if (!rc)
        rc = mirror_store_intent(mirror, NULL, err);

    pthread_mutex_lock(&mirror->lock);
    if (!rc && copy->role != ROLE_JOINING)
        rc = FAIL(err, ENOTCONN, "%s failed while it was joining", arrival->address);
    if (rc) {
        copy_set_role(copy, ROLE_ABSENT);
        copy->listed = !is_new;
        mirror_roster_changed(mirror);
    } else {
        mirror->has_cramped_arrival |= arrival->is_cramped;
        copy->failed_catch_ups = 0;
        (id_is_none(&mirror->label.manifest) ? mirror_start_resync : mirror_await_catch_up)(mirror,
                                                                                            copy);
    }
    pthread_mutex_unlock(&mirror->lock);
    return rc;
}

int mirror_join(struct mirror *mirror, const struct arrival *arrival, struct error *err)
{
    pthread_mutex_lock(&mirror->membership);
    int rc = join(mirror, arrival, err);
    if (rc == ENOTCONN && mirror_seat_if_needed(mirror, arrival))
        rc = err->code = EINPROGRESS;
    pthread_mutex_unlock(&mirror->membership);
    return rc;
}

static bool has_caught_up(struct mirror *mirror, const struct copy *copy)
{
    pthread_mutex_lock(&mirror->lock);
    bool caught_up = copy->role == ROLE_RESYNCING && is_all_zero(&copy->lacks, sizeof copy->lacks);
    pthread_mutex_unlock(&mirror->lock);
    return caught_up;
}

static void promote(struct mirror *mirror, struct copy *copy)
{
    ASSERT_LOCKED(&mirror->membership);
    struct error ignored;
    if (mirror_flush_quietly(mirror))
        return;
    pthread_mutex_lock(&mirror->lock);
    if (copy->role == ROLE_RESYNCING) {
        copy->entry.state = COPY_IN_SYNC;
        copy->entry.rebuilt = 0;
    }
    uint64_t version = mirror->roster_version + 1; /* The first that can have that state. */
    pthread_mutex_unlock(&mirror->lock);
    if (mirror_commit(mirror, &ignored))
        return;
    pthread_mutex_lock(&mirror->lock);
    if (copy->role == ROLE_RESYNCING) {
        /* Rule 4. */
        assert(copy->entry.state == COPY_IN_SYNC && mirror->recorded_version >= version);
        copy_set_role(copy, ROLE_ACTIVE);
        mirror->is_unsettled |= mirror->label.shape.is_volume && !mirror->manifest;
        log_line(mirror->options.writer->log, "member %s is in sync", copy->entry.address);
    }
    pthread_mutex_unlock(&mirror->lock);
}

/* The caller holds `lock`. */
static void remove_from_roster(struct mirror *mirror, struct copy *leaver)
{
    ASSERT_LOCKED(&mirror->membership);
    ASSERT_LOCKED(&mirror->lock);
    assert(!leaver->entry.votes || mirror_votes_are_recorded(mirror)); /* Rule 9. */
    leaver->listed = leaver->is_seated = false;
    copy_set_role(leaver, ROLE_ABSENT);
    EACH_COPY (copy, mirror)
        if (id_equal(&copy->entry.replaces, &leaver->entry.member))
            copy->entry.replaces = (struct id){0};
    (leaver->entry.votes ? mirror_votes_changed : mirror_roster_changed)(mirror);
}

/* The caller holds `lock`. */
static bool may_leave_roster(struct mirror *mirror, const struct copy *leaver)
{
    return !leaver->entry.votes ||
           (mirror_votes_are_recorded(mirror) && mirror_keeps_majority(mirror, leaver, true));
}

/* Returns the member that `copy` is now ready to replace, or NULL. The caller holds `lock`. */
static struct copy *find_replaced(struct mirror *mirror, const struct copy *copy)
{
    bool is_ready = (copy->role == ROLE_ACTIVE || (copy_is_witness(copy) && copy->is_seated)) &&
                    block_has(copy->disk, BLOCK_LIVE) &&
                    (copy->entry.votes || !mirror->label.shape.is_volume);
    struct copy *old = is_ready ? mirror_find(mirror, &copy->entry.replaces) : NULL;
    /* A witness cannot take the place of a member that has become a copy meanwhile. */
    return old && (copy->role == ROLE_ACTIVE || copy_is_witness(old)) &&
                   may_leave_roster(mirror, old)
               ? old
               : NULL;
}

/* Once `copy` is active, removes the member that it was added to replace. */
static void remove_replaced_member(struct mirror *mirror, struct copy *copy)
{
    pthread_mutex_lock(&mirror->lock);
    if (copy->listed && !id_is_none(&copy->entry.replaces) &&
        !mirror_find(mirror, &copy->entry.replaces)) {
        copy->entry.replaces = (struct id){0}; /* Another replacement finished first. */
        mirror_roster_changed(mirror);
    }
    struct copy *old = find_replaced(mirror, copy);
    bool reachable = old && old->role != ROLE_ABSENT;
    if (old) {
        old->users++;
        remove_from_roster(mirror, old);
        log_line(mirror->options.writer->log,
                 "member %s has replaced %s; name it in %s= from now on", copy->entry.address,
                 old->entry.address, mirror->label.shape.is_volume ? "pool" : "server");
    }
    pthread_mutex_unlock(&mirror->lock);
    if (!old)
        return;
    /* A last label, whose roster lacks it, keeps the old member from ever starting alone. */
    struct error ignored;
    if (!mirror_record(mirror, &ignored) && reachable) {
        struct label label;
        mirror_label(mirror, &label);
        label.member = old->entry.member;
        header_write_label(old->disk, &label, old->free_slot, &ignored);
    }
    pthread_mutex_lock(&mirror->lock);
    old->users--;
    pthread_mutex_unlock(&mirror->lock);
}

void mirror_promote(struct mirror *mirror)
{
    if (pthread_mutex_trylock(&mirror->membership)) /* A join may be waiting for a hung disk. */
        return;
    if (!mirror->minority_since)
        mirror_unseat_copies(mirror); /* They can join now. */
    EACH_COPY (copy, mirror) {
        if (has_caught_up(mirror, copy) && !pthread_mutex_trylock(&mirror->editing)) {
            promote(mirror, copy); /* Not during an edit, which it would miss. */
            pthread_mutex_unlock(&mirror->editing);
        }
        mirror_settle_votes(mirror);
        remove_replaced_member(mirror, copy);
    }
    pthread_mutex_unlock(&mirror->membership);
}

/* The caller holds `lock`. */
static int fail_copy(struct mirror *mirror, struct copy *victim, struct error *err)
{
    if (mirror_check_not_last_copy(mirror, victim, err))
        return err->code;
    if (!mirror_keeps_majority(mirror, victim, false))
        return FAIL(err, EBUSY, "the volume would have no majority without %s; use replace",
                    victim->entry.address);
    victim->is_seated = false;
    if (victim->role != ROLE_ABSENT)
        mirror_drop(mirror, victim, "failed by the operator");
    victim->entry.is_failed_by_operator = true;
    mirror_roster_changed(mirror);
    return 0;
}

/* The caller holds `lock`. */
static int remove_copy(struct mirror *mirror, struct copy *victim, struct error *err)
{
    if (victim->role != ROLE_ABSENT)
        return FAIL(err, EBUSY, "%s is in use; fail it first", victim->entry.address);
    if (!may_leave_roster(mirror, victim))
        return FAIL(err, EBUSY, "too few other voters are at work to record that %s leaves",
                    victim->entry.address);
    remove_from_roster(mirror, victim);
    log_line(mirror->options.writer->log, "member %s is removed", victim->entry.address);
    return 0;
}

static int change_roster(struct mirror *mirror, const struct id *member,
                         int (*change)(struct mirror *, struct copy *, struct error *),
                         struct error *err)
{
    pthread_mutex_lock(&mirror->membership);
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = mirror_find(mirror, member);
    int rc = copy ? change(mirror, copy, err) : FAIL(err, ENOENT, "it is no longer a member");
    pthread_mutex_unlock(&mirror->lock);
    if (!rc)
        rc = mirror_record(mirror, err);
    pthread_mutex_unlock(&mirror->membership);
    return rc;
}

int mirror_fail(struct mirror *mirror, const struct id *member, struct error *err)
{
    mirror_flush_quietly(mirror); /* The copy that is to remain may have died unnoticed. */
    return change_roster(mirror, member, fail_copy, err);
}

int mirror_remove(struct mirror *mirror, const struct id *member, struct error *err)
{
    return change_roster(mirror, member, remove_copy, err);
}

void mirror_set_address(struct mirror *mirror, const struct id *member, const char *address)
{
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = mirror_find(mirror, member);
    if (copy && strncmp(copy->entry.address, address, sizeof copy->entry.address - 1) != 0) {
        snprintf(copy->entry.address, sizeof copy->entry.address, "%s", address);
        mirror_roster_changed(mirror);
    }
    pthread_mutex_unlock(&mirror->lock);
}
