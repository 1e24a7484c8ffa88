/* Puts a snapshot in another pool. This process reads it from the first pool's servers, and holds
 * the volume in the second. A volume that is new there stays a draft until the snapshot is whole,
 * and an interrupted copy leaves that draft for the next to go on with. */
#include "volume/internal.h"

#include "mirror/snapshots.h"
#include "volume/draft.h"

#include "util/parse.h"
#include <stdlib.h>

struct copying {
    const struct copy_order *order;
    const char *name; /* In the second pool. */
    struct channel channel;
    struct mirror *mirror;
    struct id source_id;
    struct reader *reader;
    const struct snapshot_entry *snapshot; /* In `ours`. */
    struct manifest ours, theirs;
};

static int open_source(struct copying *job, struct census *from, struct error *err)
{
    const struct snapshot_name *name = &job->order->name;
    struct volume *volume;
    if (snapshot_name_check(name->snapshot, err) || census_find(from, name->volume, &volume, err) ||
        volume_load_manifest(from, volume, &job->ours, err) ||
        manifest_expect(&job->ours, name, &job->snapshot, err) ||
        reader_open(from, volume, job->snapshot, DEFAULT_RECONNECT_MS, &job->reader, err))
        return error_nonzero(err->code);
    job->source_id = volume->id;
    return reader_start(job->reader, err);
}

static int hold_new_draft(struct copying *job, struct error *err)
{
    struct channel *channel = &job->channel;
    struct volume_order order = {job->name, job->snapshot->size, .copies = job->order->copies};
    if (volume_draft(channel->census, &order, &channel->volume, err))
        return error_nonzero(err->code);
    return channel_hold(channel, err);
}

static int hold_target(struct copying *job, struct error *err)
{
    struct channel *channel = &job->channel;
    struct census *to = channel->census;
    if (catalog_lock(to, job->name, false, err))
        return err->code;
    int rc = census_find(to, job->name, &channel->volume, err);
    if (!rc && id_equal(&channel->volume->id, &job->source_id))
        return FAIL(err, EINVAL, "that is the very same volume; name another pool, or give --as");
    if (!rc)
        return volume_check_admin(channel->volume, err)
                   ? err->code
                   : channel_hold_for_size(channel, job->snapshot->size, err);
    if (rc != ENOENT || catalog_lock(to, job->name, true, err))
        return err->code;
    channel->is_filling = true;
    if ((channel->volume = draft_find(to, job->name)) &&
        !channel_hold_for_size(channel, job->snapshot->size, err))
        return 0;
    return census_check_stopping(to, err) ? err->code : hold_new_draft(job, err);
}

/* The snapshot's nearest ancestor that both have, or else the newest that they do. */
static struct id find_common(const struct copying *job)
{
    const struct snapshot_entry *common = job->snapshot;
    while (common && !manifest_find(&job->theirs, &common->id))
        common = manifest_find(&job->ours, &common->parent);
    for (size_t i = job->ours.count; !common && i--;)
        if (manifest_find(&job->theirs, &job->ours.entries[i].id))
            common = &job->ours.entries[i];
    return common ? common->id : (struct id){0};
}

/* What the target last got by a copy, or last had in common with the source. */
static const struct snapshot_entry *find_last_exchanged(const struct copying *job)
{
    const struct snapshot_entry *entry = manifest_find(&job->theirs, &job->theirs.base);
    while (entry && !entry->was_received && !manifest_find(&job->ours, &entry->id))
        entry = manifest_find(&job->theirs, &entry->parent);
    return entry;
}

static int protect_writes(struct copying *job, struct error *err)
{
    const struct snapshot_entry *last = find_last_exchanged(job);
    struct snapshot_entry kept = {0};
    bool was_written;
    bool has_only_received =
        last && id_equal(&last->id, &job->theirs.base) && !last->hides_own_writes;
    if (mirror_was_written(job->mirror, last ? &last->id : &(struct id){0}, has_only_received,
                           &was_written, err))
        return err->code;
    if (!was_written)
        return 0;
    if (!job->order->force)
        return FAIL(err, EEXIST,
                    "it has been written to%s%s; --force first keeps those writes in a snapshot",
                    last ? " since its snapshot " : ", and has no snapshot of the source",
                    last ? last->name : "");
    for (;; sleep_ms(100)) { /* What arrives may have been named so too, in this very second. */
        snapshot_name_by_time(&job->theirs, "before-copy", kept.name);
        if (strcmp(kept.name, job->snapshot->name) != 0)
            break;
    }
    return channel_take(&job->channel, &kept, true, err);
}

static void show_progress(void *context, uint64_t offset)
{
    const struct copying *job = context;
    const struct observer *observer = &job->channel.census->observer;
    if (observer->progress)
        observer->progress("copying", job->name, offset, job->snapshot->size);
}

static int receive(struct copying *job, struct error *err)
{
    const struct observer *observer = &job->channel.census->observer;
    struct reception reception = {*job->snapshot,    reader_source(job->reader),
                                  job->order->limit, observer->stopping,
                                  show_progress,     .context = job};
    reception.snapshot.parent = find_common(job);
    reception.snapshot.was_received = true;
    reception.snapshot.hides_own_writes = false;
    const struct snapshot_entry *common = manifest_find(&job->ours, &reception.snapshot.parent);
    if (mirror_receive(job->mirror, &reception, err))
        return err->code;
    log_line(observer->note, "sent %s of %s@%s%s%s", size_format(reception.sent).text,
             job->order->name.volume, job->snapshot->name, common ? ", its changes since " : "",
             common ? common->name : "");
    return 0;
}

static int update_target(struct copying *job, struct error *err)
{
    const struct snapshot_entry *snapshot = job->snapshot;
    assert(job->channel.stack);
    job->mirror = array_volume_mirror(job->channel.stack->array);
    if (mirror_manifest(job->mirror, &job->theirs, err))
        return err->code;
    bool has_it = manifest_find(&job->theirs, &snapshot->id);
    if (!has_it && manifest_named(&job->theirs, snapshot->name))
        return FAIL(err, EEXIST, "it has another snapshot named %s; delete that one first",
                    snapshot->name);
    if (!job->channel.is_filling && protect_writes(job, err))
        return err->code;
    /* Even an unwritten head may differ from its base: by a received snapshot that was deleted, or
     * on one copy by what a crash left unflushed. */
    return has_it ? mirror_roll_back(job->mirror, &snapshot->id, err) : receive(job, err);
}

static int copy_to_target(struct copying *job, struct error *err)
{
    struct channel *channel = &job->channel;
    int rc = hold_target(job, err);
    if (!rc && !(rc = update_target(job, err)) && !channel->is_filling)
        writer_await_grace(&channel->stack->writer);             /* As after any rollback. */
    if (rc == ENOSPC && channel->is_filling && channel->stack) { /* It would keep the pool full. */
        channel_close(channel);
        volume_abandon(channel->census, channel->volume);
        return rc;
    }
    if (rc || !channel->is_filling)
        return catalog_conclude(channel, rc);
    channel_close(channel);
    return volume_publish(channel->census, channel->volume, err);
}

int volume_copy(struct census *from, struct census *to, const struct copy_order *order,
                struct error *err)
{
    struct copying *job = calloc(1, sizeof *job);
    if (!job)
        return FAIL_MEMORY(err);
    job->order = order;
    job->name = order->as ? order->as : order->name.volume;
    job->channel.census = to;
    int rc = volume_name_check(job->name, err) ? err->code : open_source(job, from, err);
    if (!rc && (rc = copy_to_target(job, err)))
        error_prepend(err, "cannot copy to %s in the other pool", job->name);
    if (!rc)
        log_line(to->observer.note, "volume %s in the other pool now reads as %s@%s", job->name,
                 order->name.volume, order->name.snapshot);
    reader_close(job->reader);
    free(job);
    return rc;
}
