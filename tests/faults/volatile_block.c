#include "volatile_block.h"

#include "util/bytes.h"
#include "util/numbers.h"

#include <assert.h>
#include <stdlib.h>

enum { SECTOR = 512 };

static bool is_hole(const struct volatile_block *disk, uint64_t offset)
{
    return is_all_zero(disk->bytes + round_down(offset, SECTOR), SECTOR);
}

static void find_extent(const struct volatile_block *disk, const struct block_request *request)
{
    uint64_t at = request->offset, end = at + request->length;
    bool hole = is_hole(disk, at);
    while (at < end && is_hole(disk, at) == hole)
        at = round_down(at, SECTOR) + SECTOR;
    *request->inspection.extent = (struct block_extent){min_u64(at, end) - request->offset, hole};
}

static void change(struct volatile_block *disk, const struct block_request *request)
{
    struct power *power = disk->power;
    if (power->fuse >= 0 && power->fuse-- == 0)
        power->is_off = true;
    power->syncs += request->fua || request->op == BLOCK_FLUSH;
    if (request->op == BLOCK_WRITE)
        memcpy(disk->bytes + request->offset, request->data, request->length);
    else
        memset(disk->bytes + request->offset, 0, request->length);
    if (power->is_off)
        return;
    if (request->op == BLOCK_FLUSH)
        memcpy(disk->durable, disk->bytes, disk->block.size);
    bool whole = request->fua && power->fuse; /* The last write before the cut tears. */
    for (uint64_t at = round_down(request->offset, SECTOR); at < request->offset + request->length;
         at += SECTOR)
        if (whole || (unsigned)rand_r(&power->seed) % 4 < power->odds)
            memcpy(disk->durable + at, disk->bytes + at, SECTOR);
    power->is_off = request->fua && !whole;
}

static int submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct volatile_block *disk = (struct volatile_block *)block;
    assert(range_fits(request->offset, request->length, block->size));
    assert(request->length || request->op == BLOCK_FLUSH);
    pthread_mutex_lock(&disk->power->lock);
    bool is_bad =
        disk->bad_sector > request->offset && disk->bad_sector <= request->offset + request->length;
    int rc = 0;
    if (request->op == BLOCK_EXTENT) {
        find_extent(disk, request);
    } else if (disk->is_dead || (is_bad && request->op == BLOCK_READ)) {
        rc = FAIL(err, EIO, "the disk fails");
    } else if (request->op == BLOCK_READ) {
        memcpy(request->data, disk->bytes + request->offset, request->length);
    } else if (request->offset >= disk->writable_end ||
               (request->op == BLOCK_FLUSH && disk->fails_flushes)) {
        rc = FAIL(err, EIO, "the disk refuses the change");
    } else {
        disk->bad_sector = is_bad ? 0 : disk->bad_sector;
        change(disk, request);
    }
    pthread_mutex_unlock(&disk->power->lock);
    return rc;
}

static unsigned traits(struct block *block)
{
    (void)block;
    return BLOCK_LIVE | BLOCK_WRITABLE | BLOCK_BYTEWISE | BLOCK_TELLS_ALLOCATION;
}

static void close_block(struct block *block)
{
    free(((struct volatile_block *)block)->bytes);
    free(((struct volatile_block *)block)->durable);
}

void volatile_block_init(struct volatile_block *block, struct power *power, uint64_t size,
                         uint64_t capacity)
{
    static const struct block_ops OPS = {.submit = submit, .traits = traits, .close = close_block};
    *block = (struct volatile_block){.block = {&OPS, size},
                                     .power = power,
                                     .capacity = capacity,
                                     .writable_end = UINT64_MAX,
                                     .bytes = calloc(1, capacity + SECTOR),
                                     .durable = calloc(1, capacity + SECTOR)};
    assert(block->bytes && block->durable);
}

void volatile_block_drop_cache(struct volatile_block *block)
{
    memcpy(block->bytes, block->durable, block->capacity);
}
