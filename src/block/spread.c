/* Either layout maps a range of the whole to one contiguous range on each part:
 *
 *     whole   0 1 2 3 4 5        stripe   part 0: 0 2 4      linear   part 0: 0 1 2
 *                                         part 1: 1 3 5               part 1: 3 4 5
 *
 * So each part gets at most one request, however many chunks the range has. */
#include "block/spread.h"

#include "util/numbers.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

struct part {
    struct block *block;
    uint64_t start; /* In a linear layout. */
};

struct spread {
    struct block block;
    struct workers *workers;
    uint64_t chunk;
    size_t count;
    struct part parts[];
};

/* One request on its way to parts first, first + 1, ... (wrapping round in a stripe). */
struct job {
    const struct spread *spread;
    const struct block_request *request;
    size_t first;
    pthread_mutex_t lock;
    struct error *err;
    int rc;
};

/* How many bytes of the whole below `offset` lie on this part. */
static uint64_t to_part(const struct spread *spread, size_t part, uint64_t offset)
{
    if (!spread->chunk) {
        uint64_t start = spread->parts[part].start;
        return min_u64(max_u64(offset, start) - start, spread->parts[part].block->size);
    }
    uint64_t row = spread->chunk * spread->count, start = part * spread->chunk;
    return offset / row * spread->chunk +
           min_u64(max_u64(offset % row, start) - start, spread->chunk);
}

static uint64_t to_whole(const struct spread *spread, size_t part, uint64_t offset)
{
    if (!spread->chunk)
        return spread->parts[part].start + offset;
    return (offset / spread->chunk * spread->count + part) * spread->chunk + offset % spread->chunk;
}

/* Counts chunks in a stripe and parts otherwise; either, modulo the count, is the part. */
static uint64_t piece_at(const struct spread *spread, uint64_t offset)
{
    if (spread->chunk)
        return offset / spread->chunk;
    size_t part = spread->count - 1;
    while (spread->parts[part].start > offset)
        part--;
    return part;
}

static struct block_request share_of(const struct spread *spread, size_t part,
                                     const struct block_request *request)
{
    struct block_request share = *request;
    share.offset = to_part(spread, part, request->offset);
    share.length = to_part(spread, part, request->offset + request->length) - share.offset;
    return share;
}

/* Copies between the share's buffer and its chunks in the request's, in the request's direction. */
static void copy_chunks(const struct spread *spread, size_t part, const struct block_request *share,
                        const struct block_request *request)
{
    for (uint64_t done = 0, size; done < share->length; done += size) {
        uint64_t at = share->offset + done;
        size = min_u64(spread->chunk - at % spread->chunk, share->length - done);
        uint8_t *packed = (uint8_t *)share->data + done;
        uint8_t *placed = (uint8_t *)request->data + (to_whole(spread, part, at) - request->offset);
        if (request->op == BLOCK_READ)
            memcpy(placed, packed, size);
        else
            memcpy(packed, placed, size);
    }
}

static int submit_share(const struct spread *spread, size_t part,
                        const struct block_request *request, struct error *err)
{
    struct block *block = spread->parts[part].block;
    struct block_request share = share_of(spread, part, request);
    if (request->op == BLOCK_SUMS)
        share.inspection.sums =
            request->inspection.sums +
            (to_whole(spread, part, share.offset) - request->offset) / SUM_BLOCK;
    if (request->op != BLOCK_READ && request->op != BLOCK_WRITE)
        return block_submit(block, &share, err);
    if (!spread->chunk || share.offset % spread->chunk + share.length <= spread->chunk) {
        share.data =
            (uint8_t *)request->data + (to_whole(spread, part, share.offset) - request->offset);
        return block_submit(block, &share, err);
    }
    share.data = malloc(share.length);
    if (!share.data)
        return FAIL_MEMORY(err);
    if (request->op == BLOCK_WRITE)
        copy_chunks(spread, part, &share, request);
    int rc = block_submit(block, &share, err);
    if (!rc && request->op == BLOCK_READ)
        copy_chunks(spread, part, &share, request);
    free(share.data);
    return rc;
}

static void run_job(void *context, size_t index)
{
    struct job *job = context;
    struct error err;
    size_t part = (job->first + index) % job->spread->count;
    if (!submit_share(job->spread, part, job->request, &err))
        return;
    pthread_mutex_lock(&job->lock);
    job->rc = err.code;
    *job->err = err;
    pthread_mutex_unlock(&job->lock);
}

/* The extent ends at the first place where any part differs from the first. */
static int find_extent(const struct spread *spread, size_t first, size_t count,
                       const struct block_request *request, struct error *err)
{
    struct block_extent *whole = request->inspection.extent;
    struct block_request rest = *request;
    for (size_t i = 0; i < count; i++) {
        size_t part = (first + i) % spread->count;
        struct block_extent extent;
        struct block_request share = share_of(spread, part, &rest);
        if (share.length == 0)
            break;
        share.inspection.extent = &extent;
        if (block_submit(spread->parts[part].block, &share, err))
            return err->code;
        if (i == 0)
            whole->hole = extent.hole;
        uint64_t alike = extent.hole == whole->hole ? extent.length : 0;
        if (alike < share.length)
            rest.length = to_whole(spread, part, share.offset + alike) - request->offset;
    }
    whole->length = rest.length;
    return 0;
}

static int find_doubt(const struct spread *spread, size_t first, size_t count,
                      const struct block_request *request, struct error *err)
{
    struct block_range *doubt = request->inspection.doubt;
    for (size_t part = first; part < first + count; part++) {
        if (submit_share(spread, part, request, err))
            return err->code;
        if (doubt->length) {
            doubt->offset = to_whole(spread, part, doubt->offset);
            break;
        }
    }
    return 0;
}

static int spread_submit(struct block *block, const struct block_request *request,
                         struct error *err)
{
    assert(block_contains(block, request));
    const struct spread *spread = (struct spread *)block;
    size_t first = 0, count = spread->count;
    if (request->op != BLOCK_FLUSH) {
        uint64_t piece = piece_at(spread, request->offset);
        count = min_u64(count, piece_at(spread, request->offset + request->length - 1) - piece + 1);
        first = piece % spread->count;
    }
    if (spread->chunk && (request->op == BLOCK_SUMS || request->op == BLOCK_DOUBT))
        return FAIL(err, ENOTSUP, "a stripe has no sums of its own");
    switch (request->op) {
    case BLOCK_EXTENT:
        return find_extent(spread, first, count, request, err);
    case BLOCK_DOUBT:
        return find_doubt(spread, first, count, request, err);
    case BLOCK_READ:
    case BLOCK_WRITE:
    case BLOCK_ZERO:
    case BLOCK_TRIM:
    case BLOCK_FLUSH:
    case BLOCK_SUMS:
    case BLOCK_SPOIL: {
        struct job job = {spread, request, first, PTHREAD_MUTEX_INITIALIZER, err, 0};
        workers_run(spread->workers, count, run_job, &job);
        return job.rc;
    }
    default:
        return block_refuse("a row of disks", request, err);
    }
}

static unsigned spread_traits(struct block *block)
{
    const struct spread *spread = (struct spread *)block;
    unsigned traits = BLOCK_ALL_TRAITS;
    for (size_t i = 0; i < spread->count; i++)
        traits &= block_traits(spread->parts[i].block);
    return traits;
}

static int64_t spread_trusted_until(struct block *block)
{
    const struct spread *spread = (struct spread *)block;
    int64_t earliest = INT64_MAX;
    for (size_t i = 0; i < spread->count; i++) {
        int64_t until = block_trusted_until(spread->parts[i].block);
        if (until < earliest)
            earliest = until;
    }
    return earliest;
}

static void spread_close(struct block *block)
{
    free(block);
}

int spread_open(struct block *const *parts, size_t count, uint64_t chunk, struct workers *workers,
                struct block **out, struct error *err)
{
    static const struct block_ops OPS = {.submit = spread_submit,
                                         .traits = spread_traits,
                                         .close = spread_close,
                                         .trusted_until = spread_trusted_until};
    struct spread *spread = malloc(sizeof *spread + count * sizeof *spread->parts);
    if (!spread)
        return FAIL_MEMORY(err);
    *spread =
        (struct spread){.block.ops = &OPS, .workers = workers, .chunk = chunk, .count = count};
    for (size_t i = 0; i < count; i++) {
        if (!range_fits(spread->block.size, parts[i]->size, INT64_MAX)) {
            free(spread);
            return FAIL(err, EINVAL, "the total size exceeds the limit of 8 EiB");
        }
        spread->parts[i] = (struct part){parts[i], spread->block.size};
        spread->block.size += parts[i]->size;
    }
    *out = &spread->block;
    return 0;
}
