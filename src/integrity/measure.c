/* Finds out what the disks hold, without looking at the table. A scrub must get past a bad sector
 * and must not read terabytes of holes, so both are handled here. */
#include "integrity/internal.h"

#include <stdlib.h>
#include <string.h>

enum { READ_BLOCKS = 256 };

bool measure_is_lost_pattern(const struct integrity *layer, const uint8_t *bytes, uint64_t size)
{
    return layer->table && size >= LOST_PATTERN_SIZE &&
           memcmp(bytes, layer->lost_pattern, LOST_PATTERN_SIZE) == 0;
}

void measure_bytes(const struct integrity *layer, uint64_t first, uint64_t count,
                   const uint8_t *bytes, struct finding *findings)
{
    for (uint64_t i = 0; i < count; i++, bytes += SUM_BLOCK) {
        uint64_t size = bytes_in(layer, first + i, 1);
        findings[i] = (struct finding){
            sum_of(bytes, size),
            measure_is_lost_pattern(layer, bytes, size) ? FOUND_LOST_PATTERN : FOUND_BYTES};
    }
}

int measure_extent(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run, bool *hole,
                   struct error *err)
{
    struct block_extent extent = {0};
    uint64_t length = bytes_in(layer, first, end - first);
    if (block_find_extent(layer->data, first * SUM_BLOCK, length, &extent, err))
        return err->code;
    uint64_t whole = extent.length == length ? end - first : extent.length / SUM_BLOCK;
    *hole = extent.hole && whole;
    *run = *hole ? whole : divide_up(extent.length, SUM_BLOCK);
    return 0;
}

static bool may_be_bad_sector(int rc)
{
    return rc == EIO || rc == EBADMSG || rc == ENODATA || rc == EILSEQ || rc == EUCLEAN;
}

/* A dead disk gives the same errors as a bad sector, but gives them everywhere. Reading a few other
 * places keeps us from reporting all its blocks as damaged. */
static bool is_alive(struct integrity *layer, uint64_t offset)
{
    enum { PROBES = 4 };
    const struct disk_watch *disk = &layer->disks[disk_at(layer, offset)];
    uint64_t step = (disk->end - disk->start - 1) / PROBES;
    for (uint64_t i = 0; i <= PROBES; i++) {
        uint8_t byte;
        struct error ignored;
        int rc = block_do(layer->data, BLOCK_READ, disk->start + i * step, 1, &byte, &ignored);
        if (!may_be_bad_sector(rc))
            return !rc;
    }
    return false;
}

static int read_run(struct integrity *layer, uint64_t first, uint64_t count, uint8_t *buffer,
                    struct finding *findings, struct error *err)
{
    int rc = block_do(layer->data, BLOCK_READ, first * SUM_BLOCK, bytes_in(layer, first, count),
                      buffer, err);
    if (!rc)
        measure_bytes(layer, first, count, buffer, findings);
    return rc;
}

static int read_around_bad_sectors(struct integrity *layer, uint64_t first, uint64_t count,
                                   uint8_t *buffer, struct finding *findings, struct error *err)
{
    int rc = read_run(layer, first, count, buffer, findings, err);
    if (!may_be_bad_sector(rc))
        return rc;
    for (uint64_t i = 0; i < count; i++) {
        if (!(rc = read_run(layer, first + i, 1, buffer, &findings[i], err)))
            continue;
        if (!may_be_bad_sector(rc) || !is_alive(layer, (first + i) * SUM_BLOCK))
            return rc;
        findings[i] = (struct finding){.kind = FOUND_BAD_SECTOR};
    }
    return 0;
}

int measure_disk(struct integrity *layer, uint64_t first, uint64_t count, bool expect_holes,
                 struct finding *findings, struct error *err)
{
    /* Without memory it goes a block at a time: a change that failed half way depends on this to
     * get its sums right. */
    uint8_t one_block[SUM_BLOCK], *many = malloc(min_u64(count, READ_BLOCKS) * SUM_BLOCK);
    uint8_t *buffer = many ? many : one_block;
    int rc = 0;
    bool hole = false;
    for (uint64_t done = 0, run = 0, step; !rc && done < count; done += step, run -= step) {
        if (!run && !expect_holes)
            run = count;
        if (!run && (rc = measure_extent(layer, first + done, first + count, &run, &hole, err)))
            break;
        step = min_u64(run, many ? READ_BLOCKS : 1);
        for (uint64_t i = done; hole && i < done + step; i++)
            findings[i] = (struct finding){zero_sum_of(layer, first + i), FOUND_BYTES};
        if (!hole)
            rc = read_around_bad_sectors(layer, first + done, step, buffer, findings + done, err);
    }
    free(many);
    return rc;
}
