/* Makes a volume read as a snapshot: one of its own, or one that comes from another pool. */
#include "mirror/internal.h"

#include "delta/send.h"

#include <stdlib.h>

enum { SENDERS = 12 }; /* Each has a batch on its way, which hides a long round trip. */

static int roll_back(struct edit *edit, const struct id *snapshot, struct error *err)
{
    if (!manifest_find(edit->manifest, snapshot))
        return FAIL(err, ENOENT, "the snapshot has been deleted");
    edit->manifest->base = *snapshot;
    edit->manifest->rollback = random_token();
    edit->rolls_back = true;
    for (size_t i = 0; i < edit->manifest->count; i++)
        edit->manifest->entries[i].hides_own_writes = false;
    return edit_propose(edit, true, err) ? err->code : edit_commit(edit, err);
}

static int check_has_snapshot(struct port *port, void *snapshot, size_t leg, struct error *err)
{
    struct copy_layers layers;
    (void)leg;
    int rc = port_state(port, &layers, err);
    if (!rc && !copy_layers_find(&layers, snapshot))
        rc = FAIL(err, EIO, "the snapshot is missing or damaged on its copies");
    free(layers.anchors);
    return rc;
}

/* Once the label has the rollback there is no way back, so it must be possible. */
int mirror_roll_back(struct mirror *mirror, const struct id *snapshot, struct error *err)
{
    struct edit edit;
    struct fanout fanout;
    int rc = edit_begin(&edit, mirror, err);
    if (!rc && manifest_find(edit.manifest, snapshot)) {
        fanout_gather(&fanout, mirror, ROLE_ACTIVE);
        fanout_call(&fanout, check_has_snapshot, (void *)snapshot);
        rc = fanout_finish(&fanout, err);
    }
    return edit_end(&edit, rc ? rc : roll_back(&edit, snapshot, err));
}

struct comparing {
    struct mirror_source head, snapshot;
    struct changes changes;
    struct run batch[BATCH_RUNS];
    struct block_sum own[BATCH_BLOCKS], then[BATCH_BLOCKS];
};

/* Healing and resyncs write blocks too, so a block that the head holds may be no change. */
static int compare_listed(struct comparing *job, bool *differs, struct error *err)
{
    for (size_t next = 0; !*differs && next < job->changes.count;) {
        size_t count = changes_take_batch(&job->changes, &next, false, job->batch);
        if (source_fetch(&job->head.source, job->batch, count, job->own, NULL, err) ||
            source_fetch(&job->snapshot.source, job->batch, count, job->then, NULL, err))
            return err->code;
        for (size_t i = 0; i < runs_count_blocks(job->batch, count); i++)
            *differs |=
                job->own[i].state == SUM_UNREADABLE || job->own[i].value != job->then[i].value;
    }
    return 0;
}

/* Sets `*is_empty` if the head itself holds no block. */
static int look_at_head(struct comparing *job, const struct fanout *fanout, bool *is_empty,
                        struct error *err)
{
    mirror_source_init(&job->head, fanout, ~0U, NULL,
                       LAYER_OF_HEAD | LAYER_TOP_ONLY | LAYER_COARSE);
    int rc = source_list_changes(&job->head.source, NULL, 0, MAX_VOLUME_SIZE, &job->changes, err);
    *is_empty = !rc && !job->changes.count && job->changes.reached == MAX_VOLUME_SIZE;
    return rc;
}

int mirror_was_written(struct mirror *mirror, const struct id *snapshot, bool has_only_received,
                       bool *differs, struct error *err)
{
    bool is_as_received = false;
    struct comparing *job = malloc(sizeof *job);
    struct fanout fanout;
    if (!job)
        return FAIL_MEMORY(err);
    int rc = block_submit(&mirror->block, &INTERNAL_FLUSH, err);
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    if (!rc && has_only_received)
        rc = look_at_head(job, &fanout, &is_as_received, err);
    mirror_source_init(&job->head, &fanout, ~0U, NULL, LAYER_OF_HEAD | LAYER_VERIFY);
    mirror_source_init(&job->snapshot, &fanout, ~0U, snapshot, 0);
    *differs = false;
    for (uint64_t at = 0; !rc && !is_as_received && !*differs && at < mirror->block.size;
         at = job->changes.reached) {
        rc = source_list_changes(&job->head.source, snapshot, at, mirror->block.size, &job->changes,
                                 err);
        if (!rc && id_is_none(snapshot))
            *differs = job->changes.count;
        else if (!rc)
            rc = compare_listed(job, differs, err);
    }
    fanout_release(&fanout);
    free(job);
    return rc;
}

struct sending {
    struct reception *reception;
    struct remote_port ports[MAX_COPIES];
    atomic_bool has_failed, is_reporting;
    struct error failure;
    struct delta delta;
};

static void send_until_done(void *context, size_t index)
{
    struct sending *sending = context;
    const struct reception *reception = sending->reception;
    struct error err;
    (void)index;
    for (bool is_done = false; !is_done && !sending->has_failed;) {
        if (delta_step(&sending->delta, &is_done, &err) &&
            !atomic_exchange(&sending->has_failed, true))
            sending->failure = err;
        if (reception->progress && !atomic_exchange(&sending->is_reporting, true)) {
            reception->progress(reception->context, sending->delta.position);
            sending->is_reporting = false;
        }
    }
}

static int send_all(struct mirror *mirror, struct sending *sending, struct error *err)
{
    if (delta_begin(&sending->delta, err))
        return err->code;
    workers_run(mirror->options.workers, SENDERS, send_until_done, sending);
    if (sending->has_failed)
        return FAIL(err, sending->failure.code, "%s", sending->failure.text);
    return delta_commit(&sending->delta, err);
}

/* A copy that did not get the snapshot is dropped, and catches up from those that did. */
static int send_to_copies(struct mirror *mirror, struct reception *reception, struct error *err)
{
    struct sending *sending = calloc(1, sizeof *sending);
    struct fanout fanout;
    if (!sending)
        return FAIL_MEMORY(err);
    struct delta *delta = &sending->delta;
    sending->reception = reception;
    delta->source = reception->source;
    delta->base = reception->snapshot.parent;
    delta->throttle.rate = reception->limit;
    delta->throttle.stopping = reception->stopping;
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    for (; delta->count < fanout.count; delta->count++) {
        sending->ports[delta->count] = port_of_remote(fanout.legs[delta->count].copy->disk, NULL);
        delta->targets[delta->count].port = &sending->ports[delta->count].port;
    }
    int rc = send_all(mirror, sending, err);
    for (size_t i = 0; i < fanout.count; i++) {
        fanout.legs[i].asked = true;
        fanout.legs[i].outcome = delta->targets[i].failure;
    }
    if (rc)
        fanout_release(&fanout);
    else
        rc = fanout_finish(&fanout, err);
    reception->sent = delta->sent;
    free(sending);
    return rc;
}

/* A draft that has filled the pool would keep the volume from being written after a failover. */
static void give_up_draft(struct mirror *mirror)
{
    struct layer_request settle = {LAYER_SETTLE, LAYER_FORCE, .layer = mirror->label.manifest};
    struct error ignored;                 /* It then lapses, as any draft does. */
    if (!mirror_record(mirror, &ignored)) /* Rule 12. */
        mirror_order_copies(mirror, settle, NULL, false, &ignored);
}

static int receive(struct edit *edit, struct reception *reception, struct error *err)
{
    const struct snapshot_entry *snapshot = &reception->snapshot;
    if (!id_is_none(&snapshot->parent) && !manifest_find(edit->manifest, &snapshot->parent))
        return FAIL(err, ENOENT, "the common snapshot has been deleted; try again");
    edit->mirror->is_unsettled = true;
    if (manifest_add(edit->manifest, snapshot, err))
        return err->code;
    int rc = send_to_copies(edit->mirror, reception, err);
    if (rc == ENOSPC)
        give_up_draft(edit->mirror);
    return rc ? rc : roll_back(edit, &snapshot->id, err);
}

int mirror_receive(struct mirror *mirror, struct reception *reception, struct error *err)
{
    struct edit edit;
    int rc = edit_begin(&edit, mirror, err);
    return edit_end(&edit, rc ? rc : receive(&edit, reception, err));
}
