/* Scrubs a volume's snapshots. Copies divide the same snapshot among their layers differently, so
 * each copy says which blocks it has for a snapshot beyond the one before, and reads those. */
#include "mirror/internal.h"

#include <stdio.h>
#include <stdlib.h>

struct snapshot_scrub {
    struct mirror *mirror;
    struct scrub *scrub;
    bool (*go_on)(struct scrub *scrub);
    struct manifest manifest;
    const struct snapshot_entry *snapshot;
    struct fanout fanout;
    size_t leg;
    struct mirror_source own, others;
    struct changes changes;
    size_t count;
    struct run batch[BATCH_RUNS];
    struct block_sum found[BATCH_BLOCKS], theirs[BATCH_BLOCKS];
    uint8_t data[BATCH_BLOCKS * SUM_BLOCK];
    struct parcel parcel;
};

static const char *own_address(const struct snapshot_scrub *job)
{
    return job->fanout.legs[job->leg].copy->entry.address;
}

static void report(struct snapshot_scrub *job, const char *fault, uint64_t offset,
                   const char *outcome)
{
    char what[512];
    snprintf(what, sizeof what, "snapshot %s on %s %s", job->snapshot->name, own_address(job),
             fault);
    job->scrub->found(job->scrub, what, offset, outcome);
}

/* What every copy has in common is counted for the first only. */
static void judge_block(struct snapshot_scrub *job, size_t block, uint64_t offset)
{
    struct scrub_totals *totals = &job->scrub->totals;
    struct block_sum own = job->found[block], theirs = job->theirs[block];
    bool has_source = theirs.state != SUM_UNREADABLE, repairs = has_source && job->scrub->repair;
    if (own.state != SUM_UNREADABLE) {
        if (!has_source || own.value == theirs.value || job->leg)
            return;
        totals->mismatched += SUM_BLOCK;
        report(job, "differs from another copy", offset, "not repaired");
    } else if (!has_source) {
        totals->unreadable += job->leg ? 0 : SUM_BLOCK;
        report(job, "is damaged", offset, "no copy can supply it");
    } else {
        totals->mismatched += SUM_BLOCK;
        report(job, "is damaged", offset, repairs ? "repaired" : "not repaired");
        if (repairs)
            parcel_add_block(&job->parcel, offset, theirs, job->data + block * SUM_BLOCK);
    }
}

static int mend(struct snapshot_scrub *job, struct error *err)
{
    struct parcel *parcel = &job->parcel;
    if (port_mend(job->own.source.ports[0], &job->snapshot->id, parcel, err))
        return err->code;
    job->scrub->totals.repaired += parcel->blocks * SUM_BLOCK;
    for (size_t i = 0; i < parcel->count; i++)
        damage_note_healed(job->mirror->options.damage, own_address(job),
                           VOLUME_HEADER_SIZE + parcel->runs[i].offset, parcel->runs[i].length);
    return 0;
}

static int scrub_batch(struct snapshot_scrub *job, struct error *err)
{
    size_t blocks = (size_t)runs_count_blocks(job->batch, job->count), block = 0;
    bool is_damaged = false;
    struct error ignored; /* Those copies get their own turn. */
    if (source_fetch(&job->own.source, job->batch, job->count, job->found, NULL, err))
        return err->code;
    for (size_t i = 0; i < blocks; i++)
        is_damaged |= job->found[i].state == SUM_UNREADABLE;
    if (source_fetch(&job->others.source, job->batch, job->count, job->theirs,
                     is_damaged ? job->data : NULL, &ignored))
        for (size_t i = 0; i < blocks; i++)
            job->theirs[i].state = SUM_UNREADABLE;
    job->parcel.count = job->parcel.blocks = 0;
    for (const struct run *run = job->batch; run < job->batch + job->count; run++)
        for (uint64_t at = 0; !run->is_zero && at < run->length; at += SUM_BLOCK)
            judge_block(job, block++, run->offset + at);
    job->scrub->totals.checked += job->leg ? 0 : blocks * SUM_BLOCK;
    return job->parcel.count ? mend(job, err) : 0;
}

static int scrub_on_leg(struct snapshot_scrub *job, struct error *err)
{
    const struct snapshot_entry *snapshot = job->snapshot;
    mirror_source_init(&job->own, &job->fanout, 1U << job->leg, &snapshot->id, LAYER_VERIFY);
    mirror_source_init(&job->others, &job->fanout, ~(1U << job->leg), &snapshot->id, 0);
    for (uint64_t at = 0; at < snapshot->size; at = job->changes.reached) {
        if (source_list_changes(&job->own.source, &snapshot->parent, at, snapshot->size,
                                &job->changes, err))
            return err->code;
        for (size_t next = 0; next < job->changes.count;) {
            job->count = changes_take_batch(&job->changes, &next, true, job->batch);
            if (!job->go_on(job->scrub))
                return FAIL(err, ECANCELED, "the scrub was interrupted");
            if (scrub_batch(job, err))
                return err->code;
        }
    }
    return 0;
}

/* A copy that has lost a whole layer is dropped, and gets it again when it catches up. */
static int judge_failure(struct snapshot_scrub *job, struct error *err)
{
    struct mirror *mirror = job->mirror;
    struct copy *copy = job->fanout.legs[job->leg].copy;
    struct error ignored;
    if (err->code != EINVAL && err->code != EIO)
        return err->code;
    pthread_mutex_lock(&mirror->lock);
    bool drops = job->scrub->repair && copy->role == ROLE_ACTIVE &&
                 !mirror_check_not_last_copy(mirror, copy, &ignored);
    if (drops)
        mirror_drop(mirror, copy, err->text);
    pthread_mutex_unlock(&mirror->lock);
    report(job, "is lost", NO_OFFSET, drops ? "it will be sent again" : "not repaired");
    job->scrub->totals.mismatched += SUM_BLOCK;
    job->scrub->totals.repaired += drops ? SUM_BLOCK : 0;
    return 0;
}

static bool is_still_there(const struct snapshot_scrub *job, const struct id *snapshot)
{
    pthread_mutex_lock(&job->mirror->lock);
    bool is_there = id_is_none(snapshot) || manifest_find(job->mirror->manifest, snapshot);
    pthread_mutex_unlock(&job->mirror->lock);
    return is_there;
}

/* The snapshot, or the one before it, may be deleted meanwhile. */
static int scrub_snapshot(struct snapshot_scrub *job, struct snapshot_entry snapshot,
                          struct error *err)
{
    int rc = 0;
    job->snapshot = &snapshot;
    fanout_gather(&job->fanout, job->mirror, ROLE_ACTIVE);
    for (job->leg = 0; !rc && job->leg < job->fanout.count && is_still_there(job, &snapshot.id);) {
        while (!is_still_there(job, &snapshot.parent))
            snapshot.parent = manifest_find(&job->manifest, &snapshot.parent)->parent;
        rc = scrub_on_leg(job, err);
        bool was_overtaken = rc == EINVAL && (!is_still_there(job, &snapshot.id) ||
                                              !is_still_there(job, &snapshot.parent));
        if (rc)
            rc = was_overtaken ? 0 : judge_failure(job, err);
        job->leg += !was_overtaken;
    }
    fanout_release(&job->fanout);
    job->snapshot = NULL;
    return rc;
}

int mirror_scrub_snapshots(struct mirror *mirror, struct scrub *scrub,
                           bool (*go_on)(struct scrub *scrub), struct error *err)
{
    struct snapshot_scrub *job = malloc(sizeof *job);
    struct error lost;
    if (!job)
        return FAIL_MEMORY(err);
    job->mirror = mirror;
    job->scrub = scrub;
    job->go_on = go_on;
    if (mirror_manifest(mirror, &job->manifest, &lost)) {
        scrub->found(scrub, lost.text, NO_OFFSET, "not repaired");
        scrub->totals.unreadable += SUM_BLOCK;
    }
    int rc = 0;
    for (size_t i = 0; !rc && i < job->manifest.count; i++)
        rc = scrub_snapshot(job, job->manifest.entries[i], err);
    free(job);
    return rc;
}
