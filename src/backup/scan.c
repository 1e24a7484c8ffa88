#include "backup/scan.h"

#include "util/bytes.h"

void scan_begin(struct scan *scan, struct block *image, uint64_t offset, uint64_t end)
{
    *scan = (struct scan){.image = image, .at = offset, .end = end};
    pthread_mutex_init(&scan->lock, NULL);
}

/* A block that a hole covers only in part counts as data. */
static int find_run(struct scan *scan, uint64_t most, struct run *run, struct error *err)
{
    uint64_t at = scan->at;
    if (at >= scan->data_end) {
        struct block_extent extent;
        uint64_t left = min_u64(scan->end, scan->image->size) - at;
        if (block_find_extent(scan->image, at, left, &extent, err))
            return err->code;
        if (extent.hole && extent.length >= VOLUME_BLOCK) {
            *run = (struct run){at, round_down(extent.length, VOLUME_BLOCK), true};
            return 0;
        }
        scan->data_end = at + round_up(extent.length, VOLUME_BLOCK);
    }
    *run = (struct run){at, min_u64(scan->data_end - at, most), false};
    return 0;
}

int scan_next(struct scan *scan, uint64_t most, struct run *run, struct error *err)
{
    *run = (struct run){0};
    pthread_mutex_lock(&scan->lock);
    int rc = scan->at < scan->end ? find_run(scan, most, run, err) : 0;
    scan->at += run->length;
    pthread_mutex_unlock(&scan->lock);
    return rc;
}

int image_read(struct block *image, uint64_t offset, uint64_t length, uint8_t *bytes,
               struct error *err)
{
    uint64_t stored = min_u64(length, image->size - offset);
    memset(bytes + stored, 0, length - stored);
    return block_do(image, BLOCK_READ, offset, stored, bytes, err);
}

struct run leading_run(const uint8_t *bytes, uint64_t offset, uint64_t length)
{
    struct run run = {offset, VOLUME_BLOCK, is_all_zero(bytes, VOLUME_BLOCK)};
    while (run.length < length && is_all_zero(bytes + run.length, VOLUME_BLOCK) == run.is_zero)
        run.length += VOLUME_BLOCK;
    return run;
}
