/* One snapshot: its life, and reading it from the saved blocks and the device. */
#include "snapshot/internal.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { LONGEST_HOLD = MIB }; /* Writers of these bytes wait for the reader. */

bool moment_mark_ended(struct moment *moment, const struct error *why)
{
    if (moment->has_ended)
        return false;
    moment->why_ended = *why;
    moment->has_ended = true;
    return true;
}

void moment_fail(struct moment *moment, const struct error *cause)
{
    const struct snapshot_options *options = &moment->layer->options;
    struct error why;
    error_set(&why, EIO, "snapshot @%s has failed: %s", moment->name, cause->text);
    pthread_mutex_lock(&moment->layer->lock);
    bool is_news = moment_mark_ended(moment, &why);
    pthread_mutex_unlock(&moment->layer->lock);
    saved_discard(&moment->saved);
    if (!is_news)
        return;
    log_line(options->log, "%s", why.text);
    char export[sizeof moment->name + 1];
    snprintf(export, sizeof export, "@%s", moment->name);
    if (cause->code == ENOSPC || cause->code == EDQUOT || cause->code == EFBIG)
        event_raise(options->event, EVENT_OUT_OF_SPACE, export);
}

bool moment_is_exposed(const struct moment *moment)
{
    return moment->complete_tick > moment->layer->durable_tick;
}

static void await_holders(struct range_lock *lock)
{
    struct range_hold hold;
    range_acquire(lock, &hold, 0, UINT64_MAX);
    range_release(lock, &hold);
}

/* `length` becomes that of the run, in bytes from `offset`. */
static int find_run(struct moment *moment, uint64_t offset, uint64_t *length, struct saved_run *run,
                    struct error *err)
{
    uint64_t first = offset / SAVED_BLOCK;
    int rc = saved_find(&moment->saved, first, divide_up(offset + *length, SAVED_BLOCK) - first,
                        run, err);
    if (rc)
        moment_fail(moment, err);
    else
        *length = min_u64(*length, (first + run->count) * SAVED_BLOCK - offset);
    return rc;
}

static int read_run(struct moment *moment, uint64_t offset, uint64_t *length, uint8_t *out,
                    struct error *err)
{
    struct saved_run run;
    int rc = find_run(moment, offset, length, &run, err);
    if (rc)
        return rc;
    if (run.state == SAVED_LIVE)
        return block_do(moment->layer->below, BLOCK_READ, offset, *length, out, err);
    if (run.state == SAVED_LOST)
        return FAIL(err, EBADMSG,
                    "snapshot @%s lacks the block at %" PRIu64 ", which could not be read",
                    moment->name, round_down(offset, SAVED_BLOCK));
    if (run.state == SAVED_ZERO)
        memset(out, 0, *length);
    else if ((rc = saved_read(&moment->saved, run.position + offset % SAVED_BLOCK, *length, out,
                              err)))
        moment_fail(moment, err);
    return rc;
}

static int read_range(struct moment *moment, const struct block_request *request, struct error *err)
{
    int rc = 0;
    for (uint64_t done = 0, length; !rc && done < request->length; done += length) {
        uint64_t offset = request->offset + done;
        length = min_u64(request->length - done, LONGEST_HOLD);
        struct range_hold hold;
        snapshots_hold_range(moment->layer, &hold, offset, length);
        rc = read_run(moment, offset, &length, (uint8_t *)request->data + done, err);
        range_release(&moment->layer->ranges, &hold);
    }
    return rc;
}

/* The range can be huge, so it is not held. The device's answer is good for those blocks that the
 * map calls live afterwards. */
static int find_extent(struct moment *moment, const struct block_request *request,
                       struct error *err)
{
    if (!moment->is_steady)
        await_holders(&moment->layer->ranges);
    moment->is_steady = true;
    struct block_extent *extent = request->data;
    *extent = (struct block_extent){.length = request->length};
    struct saved_run run;
    int rc = find_run(moment, request->offset, &extent->length, &run, err);
    if (!rc && run.state == SAVED_LIVE &&
        !(rc = block_do(moment->layer->below, BLOCK_EXTENT, request->offset, extent->length, extent,
                        err)))
        rc = find_run(moment, request->offset, &extent->length, &run, err);
    if (!rc && run.state != SAVED_LIVE)
        extent->hole = run.state == SAVED_ZERO;
    return rc;
}

/* Whether what has just been read can be believed. */
static void verify(struct moment *moment)
{
    struct error cause;
    if (saved_check(&moment->saved, &cause))
        moment_fail(moment, &cause);
    /* The device serves older data as soon as a flush has reported a loss. */
    if (moment_is_exposed(moment))
        await_holders(&moment->layer->flushes);
}

static int moment_submit(struct block *block, const struct block_request *request,
                         struct error *err)
{
    struct moment *moment = (struct moment *)block;
    if (request->op == BLOCK_FLUSH)
        return 0;
    if (request->op != BLOCK_READ && request->op != BLOCK_EXTENT)
        return FAIL(err, EROFS, "snapshot @%s is read-only", moment->name);
    int rc = 0;
    if (!moment->has_ended) {
        rc = request->op == BLOCK_READ ? read_range(moment, request, err)
                                       : find_extent(moment, request, err);
        verify(moment);
    }
    return moment->has_ended ? FAIL(err, EIO, "%s", moment->why_ended.text) : rc;
}

static unsigned moment_traits(struct block *block)
{
    (void)block;
    return BLOCK_LIVE;
}

static void moment_release(struct block *block)
{
    struct moment *moment = (struct moment *)block;
    if (--moment->holds)
        return;
    saved_close(&moment->saved);
    free(moment);
}

int moment_new(struct snapshots *layer, const char *name, struct moment **out, struct error *err)
{
    static const struct block_ops OPS = {
        .submit = moment_submit, .traits = moment_traits, .close = moment_release};
    struct moment *moment = malloc(sizeof *moment);
    if (!moment)
        return FAIL_MEMORY(err);
    *moment =
        (struct moment){.block.ops = &OPS, .layer = layer, .taken_at = time(NULL), .holds = 1};
    snprintf(moment->name, sizeof moment->name, "%s", name);
    int rc = saved_open(&moment->saved, layer->options.dir, err);
    if (rc)
        free(moment);
    else
        *out = moment;
    return rc;
}
