/* Gives a copy that was away, or is new, the volume's snapshots. Meanwhile it is JOINING, so it
 * gets no writes, and the bitmap collects them. The work goes in short steps, as a resync does:
 *
 *     plan      give it the manifest, and ask both sides which layers they have
 *     send      each that it lacks, oldest first, as the changes from the one before
 *     review    if it is a new copy, read and mend each that it has from a relative
 *     rebase    unless its head already lies on the right one, start an empty head there, and put
 *               what the active head holds in the bitmap
 *
 * The ordinary resync follows. Nothing here needs undoing: an edit, a failure or a restart only
 * makes it plan again, and what has arrived stays. */
#include "mirror/internal.h"

#include "delta/review.h"
#include "delta/send.h"

#include <stdlib.h>

enum { RETRY_MS = 300, MAX_FAILURES = 5 };

struct catch_up {
    uint64_t number; /* The copy's `catch_up`. */
    bool is_planned, is_sending;
    bool is_inherited; /* The next layer is not in `found`, but the server has it. */
    bool is_new;       /* The copy is being built from nothing. */
    bool is_blameless; /* The step failed because of the copies in sync. */
    struct manifest manifest;
    struct copy_layers wanted, found; /* On an active copy, and on this one. */
    size_t next;                      /* In `wanted`. */
    /* These two are set for each step, while its fanout keeps the disks open. */
    struct mirror_source source;
    struct remote_port target;
    struct changes changes;
    struct delta delta;
    struct review review;
};

void mirror_forget_catch_up(struct mirror *mirror)
{
    struct catch_up *job = mirror->upkeep.catch_up;
    if (job) {
        free(job->wanted.anchors);
        free(job->found.anchors);
    }
    free(job);
    mirror->upkeep.catch_up = NULL;
}

static int settle_target(struct catch_up *job, unsigned flags, struct error *err)
{
    struct layer_request settle = {LAYER_SETTLE, flags, .layer = manifest_digest(&job->manifest)};
    return port_order(&job->target.port, settle, err);
}

/* Settling first frees the room of snapshots that have been deleted meanwhile. */
static int plan(struct mirror *mirror, struct catch_up *job, struct error *err)
{
    struct port *target = &job->target.port;
    if (mirror_manifest(mirror, &job->manifest, err) || mirror_record(mirror, err) || /* Rule 12. */
        port_propose(target, &job->manifest, LAYER_FORCE, err) || settle_target(job, 0, err) ||
        port_state(target, &job->found, err))
        return err->code;
    job->is_planned = true;
    return port_state(job->source.source.ports[0], &job->wanted, err);
}

static bool lies_beneath_head(const struct copy_layers *layers, const struct anchor *anchor)
{
    const struct anchor *above = copy_layers_find(layers, &layers->base);
    for (size_t steps = 0; above && above != anchor && steps < layers->count; steps++)
        above = copy_layers_find(layers, &above->parent);
    return above == anchor;
}

static bool has_head_on(const struct catch_up *job, const struct id *base)
{
    return !job->found.is_broken && job->found.rollback == job->manifest.rollback &&
           id_equal(&job->found.base, base);
}

/* The copy's head has most of the first snapshot that was taken after it left. */
static int choose_start(struct catch_up *job, const struct anchor *anchor, unsigned *flags,
                        struct error *err)
{
    struct source head = {
        .flags = LAYER_OF_HEAD | LAYER_COARSE, .count = 1, .ports = {&job->target.port}};
    *flags = anchor->is_shared ? LAYER_SHARED : 0;
    if (!has_head_on(job, &anchor->parent) || !lies_beneath_head(&job->wanted, anchor))
        return 0;
    head.flags &= id_is_none(&anchor->parent) ? ~(unsigned)LAYER_COARSE : ~0U;
    if (source_list_changes(&head, &anchor->parent, 0, MAX_VOLUME_SIZE, &job->changes, err))
        return err->code;
    if (job->changes.count || job->changes.reached < MAX_VOLUME_SIZE)
        *flags |= LAYER_ON_HEAD;
    return 0;
}

static int begin_sending(struct catch_up *job, const struct anchor *anchor, struct error *err)
{
    struct delta *delta = memset(&job->delta, 0, sizeof job->delta);
    delta->source = &job->source.source;
    delta->base = anchor->parent;
    delta->passes_losses = true;
    delta->targets[delta->count++].port = &job->target.port;
    job->is_sending = true;
    if (block_submit(job->target.remote, &INTERNAL_FLUSH, err) || /* As before any cut. */
        choose_start(job, anchor, &delta->flags, err))
        return err->code;
    return delta_begin(delta, err);
}

/* What has just been sent needs no review. */
static void pass_layer(struct mirror *mirror, struct catch_up *job)
{
    mirror->upkeep.reviewed.layer = job->wanted.anchors[job->next++].id;
    mirror->upkeep.reviewed.offset = MAX_VOLUME_SIZE;
}

static int send_some(struct mirror *mirror, struct catch_up *job, uint64_t *copied,
                     struct error *err)
{
    const struct anchor *anchor = &job->wanted.anchors[job->next];
    job->source.source.layer = anchor->id;
    if (!job->is_sending)
        return begin_sending(job, anchor, err);
    uint64_t before = job->delta.sent;
    bool is_done;
    if (delta_step(&job->delta, &is_done, err) || (is_done && delta_commit(&job->delta, err)))
        return err->code;
    *copied += job->delta.sent - before;
    pthread_mutex_lock(&mirror->lock);
    mirror->resync_copied += job->delta.sent - before;
    pthread_mutex_unlock(&mirror->lock);
    job->is_sending = !is_done;
    job->is_inherited = is_done && job->delta.targets->beginning == HAS_IT_ALREADY;
    if (is_done && !job->is_inherited)
        pass_layer(mirror, job);
    return 0;
}

/* Returns MAX_VOLUME_SIZE if the next layer needs no review, or no more of it. */
static uint64_t find_unreviewed(const struct mirror *mirror, const struct catch_up *job)
{
    const struct anchor *anchor = &job->wanted.anchors[job->next];
    const struct anchor *last = copy_layers_find(&job->wanted, &mirror->upkeep.reviewed.layer);
    if (!job->is_new || (last && anchor < last))
        return MAX_VOLUME_SIZE;
    return anchor == last ? mirror->upkeep.reviewed.offset : 0;
}

static int review_some(struct mirror *mirror, struct catch_up *job, struct error *err)
{
    const struct anchor *anchor = &job->wanted.anchors[job->next];
    struct review *review = &job->review;
    job->source.source.layer = anchor->id;
    review->source = &job->source.source;
    review->target = &job->target.port;
    review->base = anchor->parent;
    review->offset = find_unreviewed(mirror, job);
    if (review_step(review, err))
        return err->code;
    mirror->upkeep.reviewed.layer = anchor->id;
    mirror->upkeep.reviewed.offset = review->offset;
    return 0;
}

/* Later writes are in the bitmap anyway, since a copy that is not active keeps it from being swept.
 */
static int mark_head_in_bitmap(struct mirror *mirror, struct catch_up *job, struct error *err)
{
    struct source *head = &job->source.source;
    uint64_t size = mirror->block.size;
    head->flags = LAYER_OF_HEAD | (id_is_none(&job->wanted.base) ? 0 : LAYER_COARSE);
    if ((job->is_blameless = mirror_flush_internally(mirror, err)))
        return FAIL(err, EIO, "the copies in sync cannot be flushed: %s", err->text);
    for (uint64_t at = 0; at < size; at = job->changes.reached) {
        if (source_list_changes(head, &job->wanted.base, at, size, &job->changes, err))
            return err->code;
        pthread_mutex_lock(&mirror->lock);
        for (const struct run *run = job->changes.runs;
             run < job->changes.runs + job->changes.count; run++)
            regions_add(&mirror->intent, mirror_span(mirror, run->offset, run->length));
        pthread_mutex_unlock(&mirror->lock);
    }
    return mirror_store_intent(mirror, NULL, err);
}

static bool is_current(struct mirror *mirror, const struct catch_up *job, const struct copy *copy)
{
    pthread_mutex_lock(&mirror->lock);
    bool is_current = copy->catch_up == job->number;
    pthread_mutex_unlock(&mirror->lock);
    return is_current;
}

/* The caller holds `editing`, so the active heads stay on the layer that the plan has. */
static int finish(struct mirror *mirror, struct catch_up *job, struct copy *copy, struct error *err)
{
    struct layer_request rebase = {LAYER_REBASE, .layer = job->wanted.base,
                                   .offset = job->manifest.rollback};
    bool must_rebase = !has_head_on(job, &job->wanted.base);
    if (!is_current(mirror, job, copy))
        return 0;
    if (must_rebase &&
        (mark_head_in_bitmap(mirror, job, err) || block_submit(copy->disk, &INTERNAL_FLUSH, err) ||
         (is_current(mirror, job, copy) && port_order(&job->target.port, rebase, err))))
        return err->code;
    if (settle_target(job, LAYER_FORCE, err))
        return err->code;
    pthread_mutex_lock(&mirror->lock);
    if (copy->catch_up == job->number) {
        if (must_rebase &&
            copy->entry.state == COPY_EMPTY) /* It lacks only the bitmap's regions. */
            copy->entry.rebuilt = mirror->region_count;
        copy->failed_catch_ups = 0;
        mirror_start_resync(mirror, copy);
    }
    pthread_mutex_unlock(&mirror->lock);
    return 0;
}

static int take_step(struct mirror *mirror, struct catch_up *job, struct copy *copy,
                     uint64_t *copied, struct error *err)
{
    if (!job->is_planned)
        return plan(mirror, job, err);
    for (; job->next < job->wanted.count; job->next++) {
        if (!job->is_inherited &&
            !copy_layers_find(&job->found, &job->wanted.anchors[job->next].id))
            return send_some(mirror, job, copied, err);
        if (find_unreviewed(mirror, job) < MAX_VOLUME_SIZE)
            return review_some(mirror, job, err);
        job->is_inherited = false;
    }
    if (pthread_mutex_trylock(&mirror->editing)) {
        mirror->upkeep.catch_up_at = now_ms() + RETRY_MS;
        return 0;
    }
    int rc = finish(mirror, job, copy, err);
    pthread_mutex_unlock(&mirror->editing);
    return rc;
}

/* The copy whose catch-up is under way, or else any that waits. The caller holds `lock`. */
static struct copy *choose_copy(struct mirror *mirror)
{
    const struct catch_up *job = mirror->upkeep.catch_up;
    struct copy *chosen = NULL;
    EACH_COPY (copy, mirror)
        if (copy->catch_up && (!chosen || (job && copy->catch_up == job->number)))
            chosen = copy;
    return mirror->label.is_rolling_back ? NULL : chosen;
}

/* A failure may be the sender's, or come from a snapshot that has just been deleted. */
static void note_failure(struct mirror *mirror, struct copy *copy, uint64_t number,
                         struct error *why)
{
    bool is_hopeless = why->code == ENOSPC || !block_has(copy->disk, BLOCK_LIVE);
    error_prepend(why, "it cannot be given the snapshots");
    pthread_mutex_lock(&mirror->lock);
    if (copy->catch_up == number && (is_hopeless || ++copy->failed_catch_ups >= MAX_FAILURES))
        mirror_drop(mirror, copy, why->text);
    pthread_mutex_unlock(&mirror->lock);
}

bool mirror_catch_up(struct mirror *mirror, uint64_t *copied)
{
    static const atomic_bool ALWAYS = true;
    struct upkeep *upkeep = &mirror->upkeep;
    struct fanout fanout;
    struct error err;
    if (!mirror->label.shape.is_volume || now_ms() < upkeep->catch_up_at)
        return false;
    pthread_mutex_lock(&mirror->lock);
    struct copy *copy = choose_copy(mirror);
    uint64_t number = copy ? copy->catch_up : 0;
    struct roster_entry entry = copy ? copy->entry : (struct roster_entry){0};
    if (copy)
        fanout_gather_locked(&fanout, mirror, ROLE_JOINING);
    pthread_mutex_unlock(&mirror->lock);
    if (upkeep->catch_up && upkeep->catch_up->number != number)
        mirror_forget_catch_up(mirror);
    /* With no copy, this forgets the last: it may come back with other layers. */
    if (!id_equal(&upkeep->reviewed.member, &entry.member))
        upkeep->reviewed = (struct reviewed){.member = entry.member};
    if (!copy)
        return false;
    if (!upkeep->catch_up)
        upkeep->catch_up = calloc(1, sizeof *upkeep->catch_up);
    struct catch_up *job = upkeep->catch_up;
    if (job) {
        job->number = number;
        job->is_new = entry.state == COPY_EMPTY && !entry.rebuilt;
        job->target = port_of_remote(copy->disk, &ALWAYS);
        mirror_source_init(&job->source, &fanout, ~0U, NULL, 0);
    }
    int rc = job ? take_step(mirror, job, copy, copied, &err) : FAIL_MEMORY(&err);
    if (rc && job && job->is_blameless)
        mirror_note_obstacle(mirror, &err);
    else if (rc)
        note_failure(mirror, copy, number, &err);
    if (rc) {
        upkeep->catch_up_at = now_ms() + RETRY_MS;
        mirror_forget_catch_up(mirror);
    }
    fanout_release(&fanout);
    return !rc;
}
