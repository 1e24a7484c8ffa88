/* One snapshot: its life, and reading it from the saved blocks and the device. */
#include "snapshot/internal.h"

#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { LONGEST_HOLD = MIB }; /* A reader locks no more at once, since writers wait for it. */

bool snapshot_set_ended(struct snapshot *snapshot, const struct error *why)
{
    ASSERT_LOCKED(&snapshot->layer->lock);
    if (snapshot->has_ended)
        return false;
    snapshot->why_ended = *why;
    snapshot->has_ended = true;
    return true;
}

void snapshot_fail(struct snapshot *snapshot, const struct error *cause)
{
    const struct snapshot_options *options = &snapshot->layer->options;
    struct error why;
    error_set(&why, EIO, "snapshot @%s has failed: %s", snapshot->name, cause->text);
    pthread_mutex_lock(&snapshot->layer->lock);
    bool was_ready = snapshot_set_ended(snapshot, &why);
    pthread_mutex_unlock(&snapshot->layer->lock);
    saved_discard(&snapshot->saved); /* Only after the end, by rule 3. */
    if (!was_ready)
        return;
    log_line(options->log, "%s", why.text);
    char export[sizeof snapshot->name + 1];
    snprintf(export, sizeof export, "@%s", snapshot->name);
    if (cause->code == ENOSPC || cause->code == EDQUOT || cause->code == EFBIG)
        event_raise(options->event, EVENT_OUT_OF_SPACE, export);
}

bool snapshot_is_unflushed(const struct snapshot *snapshot)
{
    return snapshot->complete_tick > snapshot->layer->durable_tick;
}

static void await_holders(struct range_lock *lock)
{
    struct range_hold hold;
    range_acquire(lock, &hold, 0, UINT64_MAX);
    range_release(lock, &hold);
}

/* Finds the blocks from `offset` on that are in one state, and shortens `length` to their end. */
static int find_run(struct snapshot *snapshot, uint64_t offset, uint64_t *length,
                    struct saved_run *run, struct error *err)
{
    uint64_t first = offset / SAVED_BLOCK;
    int rc = saved_find(&snapshot->saved, first, divide_up(offset + *length, SAVED_BLOCK) - first,
                        run, err);
    if (rc)
        snapshot_fail(snapshot, err);
    else
        *length = min_u64(*length, (first + run->count) * SAVED_BLOCK - offset);
    return rc;
}

static int read_run(struct snapshot *snapshot, uint64_t offset, uint64_t *length, uint8_t *out,
                    struct error *err)
{
    struct saved_run run;
    int rc = find_run(snapshot, offset, length, &run, err);
    if (rc)
        return rc;
    if (run.state == SAVED_LIVE)
        return block_do(snapshot->layer->below, BLOCK_READ, offset, *length, out, err);
    if (run.state == SAVED_LOST)
        return FAIL(err, EBADMSG,
                    "snapshot @%s lacks the block at %" PRIu64 ", which could not be read",
                    snapshot->name, round_down(offset, SAVED_BLOCK));
    if (run.state == SAVED_ZERO)
        memset(out, 0, *length);
    else if ((rc = saved_read(&snapshot->saved, run.position + offset % SAVED_BLOCK, *length, out,
                              err)))
        snapshot_fail(snapshot, err);
    return rc;
}

static int read_range(struct snapshot *snapshot, const struct block_request *request,
                      struct error *err)
{
    int rc = 0;
    for (uint64_t done = 0, length; !rc && done < request->length; done += length) {
        uint64_t offset = request->offset + done;
        length = min_u64(request->length - done, LONGEST_HOLD);
        struct range_hold hold;
        snapshots_hold_range(snapshot->layer, &hold, offset, length);
        rc = read_run(snapshot, offset, &length, (uint8_t *)request->data + done, err);
        range_release(&snapshot->layer->ranges, &hold);
    }
    return rc;
}

/* The range can be huge, and locking it would stop every writer. Instead we ask the device, and
 * then the map again: a block that is still live cannot have changed. That is untrue only of
 * changes that began before the snapshot and so save nothing, and the first call waits for those.
 */
static int find_extent(struct snapshot *snapshot, const struct block_request *request,
                       struct error *err)
{
    if (!snapshot->has_outwaited_changes)
        await_holders(&snapshot->layer->ranges);
    snapshot->has_outwaited_changes = true;
    struct block_extent *extent = request->inspection.extent;
    *extent = (struct block_extent){.length = request->length};
    struct saved_run run;
    int rc = find_run(snapshot, request->offset, &extent->length, &run, err);
    if (!rc && run.state == SAVED_LIVE &&
        !(rc = block_find_extent(snapshot->layer->below, request->offset, extent->length, extent,
                                 err)))
        rc = find_run(snapshot, request->offset, &extent->length, &run, err);
    if (!rc && run.state != SAVED_LIVE)
        extent->hole = run.state == SAVED_ZERO;
    return rc;
}

/* Ends the snapshot if what has just been read from it may be wrong. */
static void check_after_read(struct snapshot *snapshot)
{
    struct error cause;
    if (saved_check(&snapshot->saved, &cause))
        snapshot_fail(snapshot, &cause);
    /* The device serves older data as soon as a flush has found a loss, which is a little before
     * submit_flush fails the snapshot. So wait for the flushes that are in progress. */
    if (snapshot_is_unflushed(snapshot))
        await_holders(&snapshot->layer->flushes);
}

static int snapshot_submit(struct block *block, const struct block_request *request,
                           struct error *err)
{
    struct snapshot *snapshot = (struct snapshot *)block;
    if (request->op == BLOCK_FLUSH)
        return 0;
    if (request->op != BLOCK_READ && request->op != BLOCK_EXTENT)
        return FAIL(err, EROFS, "snapshot @%s is read-only", snapshot->name);
    int rc = 0;
    if (!snapshot->has_ended) {
        rc = request->op == BLOCK_READ ? read_range(snapshot, request, err)
                                       : find_extent(snapshot, request, err);
        check_after_read(snapshot);
    }
    return snapshot->has_ended ? FAIL(err, EIO, "%s", snapshot->why_ended.text) : rc;
}

static unsigned snapshot_traits(struct block *block)
{
    (void)block;
    return BLOCK_LIVE;
}

static void snapshot_release(struct block *block)
{
    struct snapshot *snapshot = (struct snapshot *)block;
    assert(snapshot->references > 0);
    if (--snapshot->references)
        return;
    saved_close(&snapshot->saved);
    free(snapshot);
}

int snapshot_new(struct snapshot_layer *layer, const char *name, struct snapshot **out,
                 struct error *err)
{
    static const struct block_ops OPS = {
        .submit = snapshot_submit, .traits = snapshot_traits, .close = snapshot_release};
    struct snapshot *snapshot = malloc(sizeof *snapshot);
    if (!snapshot)
        return FAIL_MEMORY(err);
    *snapshot = (struct snapshot){
        .block.ops = &OPS, .layer = layer, .taken_at = time(NULL), .references = 1};
    snprintf(snapshot->name, sizeof snapshot->name, "%s", name);
    int rc = saved_open(&snapshot->saved, layer->options.dir, err);
    if (rc)
        free(snapshot);
    else
        *out = snapshot;
    return rc;
}
