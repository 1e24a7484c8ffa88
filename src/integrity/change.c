#include "integrity/internal.h"

#include <stdlib.h>
#include <string.h>

/* The part of a change that lies in one batch. */
struct piece {
    struct block_request request;
    struct batch batch;
    struct entry entries[BATCH_BLOCKS]; /* What they are to become. */
};

static bool covers_whole(const struct integrity *layer, const struct block_request *request,
                         uint64_t block)
{
    uint64_t start = block * SUM_BLOCK;
    return request->offset <= start &&
           start + bytes_in(layer, block, 1) <= request->offset + request->length;
}

static int sum_after_partial_change(struct integrity *layer, const struct block_request *request,
                                    uint64_t block, uint64_t *sum, struct error *err)
{
    uint8_t bytes[SUM_BLOCK];
    if (verify_held(layer, block, 1, bytes, err))
        return err->code;
    uint64_t start = block * SUM_BLOCK, from = max_u64(start, request->offset);
    uint64_t size = min_u64(start + SUM_BLOCK, request->offset + request->length) - from;
    if (request->op == BLOCK_WRITE)
        memcpy(bytes + (from - start), (uint8_t *)request->data + (from - request->offset), size);
    else
        memset(bytes + (from - start), 0, size);
    *sum = sum_of(bytes, bytes_in(layer, block, 1));
    return 0;
}

static int plan(struct integrity *layer, struct piece *piece, uint64_t first, uint64_t count,
                struct error *err)
{
    const struct block_request *request = &piece->request;
    for (uint64_t block = first; block < first + count; block++) {
        struct entry *entry = &piece->entries[block - first];
        *entry = (struct entry){.sum = zero_sum_of(layer, block)};
        if (!covers_whole(layer, request, block)) {
            if (sum_after_partial_change(layer, request, block, &entry->sum, err))
                return err->code;
        } else if (request->op == BLOCK_WRITE) {
            entry->sum = sum_of((uint8_t *)request->data + (block * SUM_BLOCK - request->offset),
                                bytes_in(layer, block, 1));
        }
    }
    if (table_load(layer, first, count, &piece->batch, err))
        return err->code;
    for (uint64_t block = first; block < first + count; block += max_u64(count - 1, 1)) {
        struct entry before = entry_get(layer, &piece->batch, block);
        if (!covers_whole(layer, request, block) && before.state == ENTRY_UNVOUCHED)
            piece->entries[block - first].state = ENTRY_UNVOUCHED;
    }
    return 0;
}

static int record(struct integrity *layer, struct piece *piece, struct error *err)
{
    struct batch *batch = &piece->batch;
    if (table_edit(layer, batch, err))
        return err->code;
    for (uint64_t i = 0; i < batch->count; i++)
        entry_set(layer, batch, batch->first + i, piece->entries[i]);
    return table_commit(layer, batch, false, err);
}

/* A change that fails may have been made in part, and those blocks are not damaged. Returns
 * whether their sums are now right. */
static bool salvage(struct integrity *layer, struct piece *piece)
{
    const struct batch *batch = &piece->batch;
    struct finding findings[BATCH_BLOCKS];
    struct error ignored;
    if (measure_disk(layer, batch->first, batch->count, false, findings, &ignored))
        return false;
    bool saw_all = true;
    for (uint64_t i = 0; i < batch->count; i++) {
        struct entry before = entry_get(layer, batch, batch->first + i);
        saw_all &= findings[i].kind != FOUND_BAD_SECTOR;
        if (!entry_is_readable(before) || findings[i].kind != FOUND_BYTES ||
            findings[i].sum != piece->entries[i].sum)
            piece->entries[i] = before;
    }
    return !record(layer, piece, &ignored) && saw_all;
}

static int change_piece(struct integrity *layer, struct piece *piece, uint64_t first,
                        uint64_t count, struct error *err)
{
    struct batch *batch = &piece->batch;
    if (plan(layer, piece, first, count, err))
        return err->code;
    /* If there is no room for the sums, that must show before the data has changed. */
    if (batch->absent && piece->request.op == BLOCK_WRITE &&
        (table_edit(layer, batch, err) || table_commit(layer, batch, true, err)))
        return err->code;
    bool cures = false;
    for (uint64_t block = first; block < first + count; block++)
        cures |= !entry_is_readable(entry_get(layer, batch, block));
    int rc = block_submit(layer->data, &piece->request, err);
    if (rc && (block_is_unreachable(rc) || salvage(layer, piece)))
        return rc;
    if (rc || (cures && block_flush(layer->data, err)) || record(layer, piece, err)) {
        unsettled_pin(layer, first, first + count);
        return err->code;
    }
    return cures ? block_flush(layer->table, err) : 0;
}

static int spoil_piece(struct integrity *layer, struct piece *piece, uint64_t first, uint64_t count,
                       struct error *err)
{
    uint8_t *poison = malloc(count * SUM_BLOCK);
    if (!poison)
        return FAIL_MEMORY(err);
    for (uint64_t i = 0; i < count; i++)
        piece->entries[i] = (struct entry){.state = ENTRY_LOST};
    for (uint64_t at = 0; at < count * SUM_BLOCK; at += POISON_SIZE)
        memcpy(poison + at, layer->poison, POISON_SIZE);
    int rc = table_load(layer, first, count, &piece->batch, err);
    if (!rc && !(rc = record(layer, piece, err)) && !(rc = block_flush(layer->table, err))) {
        struct error ignored; /* The entries are enough while the table is whole. */
        block_do(layer->data, BLOCK_WRITE, first * SUM_BLOCK, bytes_in(layer, first, count), poison,
                 &ignored);
    }
    free(poison);
    return rc;
}

/* Counts the whole blocks from `first` that a long zeroing can take at once, as they have no pages.
 * Holes that have no sums are left so, as they may be far too many to list. */
static int count_unlisted(struct integrity *layer, const struct block_request *request,
                          uint64_t first, uint64_t end, uint64_t *run, bool *stay_unlisted,
                          struct error *err)
{
    *run = 0;
    *stay_unlisted = true;
    if (request->op == BLOCK_WRITE || request->op == BLOCK_SPOIL || end <= first + BATCH_BLOCKS ||
        !covers_whole(layer, request, first))
        return 0;
    end -= !covers_whole(layer, request, end - 1);
    uint64_t known = layer->known_pages * PAGE_BLOCKS;
    if (table_absent_run(layer, first, first < known ? min_u64(end, known) : end, run, err))
        return err->code;
    if (!*run || first < known)
        return 0;
    if (measure_extent(layer, first, first + *run, run, stay_unlisted, err))
        return err->code;
    if (*run < BATCH_BLOCKS) /* Not worth a request of its own. */
        *run = 0;
    return 0;
}

static int list_zeros(struct integrity *layer, struct piece *piece, uint64_t first, uint64_t end,
                      struct error *err)
{
    for (uint64_t count; first < end; first += count) {
        count = batch_share(first, end);
        for (uint64_t i = 0; i < count; i++)
            piece->entries[i] = (struct entry){.sum = zero_sum_of(layer, first + i)};
        if (table_load(layer, first, count, &piece->batch, err) || record(layer, piece, err))
            return err->code;
    }
    return 0;
}

static int change_range(struct integrity *layer, const struct block_request *request,
                        uint64_t first, uint64_t end, struct error *err)
{
    struct piece piece;
    int rc = 0;
    for (uint64_t count; !rc && first < end; first += count) {
        uint64_t unlisted;
        bool stay_unlisted;
        if (count_unlisted(layer, request, first, end, &unlisted, &stay_unlisted, err))
            return err->code;
        count = unlisted ? unlisted : batch_share(first, end);
        uint64_t from = max_u64(first * SUM_BLOCK, request->offset);
        uint64_t to = min_u64((first + count) * SUM_BLOCK, request->offset + request->length);
        piece.request = block_request_part(request, from - request->offset, to - from);
        piece.request.fua &= request->op == BLOCK_WRITE;
        if (unlisted)
            rc = block_submit(layer->data, &piece.request, err);
        else if (request->op == BLOCK_SPOIL)
            rc = spoil_piece(layer, &piece, first, count, err);
        else
            rc = change_piece(layer, &piece, first, count, err);
        if (!rc && unlisted && !stay_unlisted)
            rc = list_zeros(layer, &piece, first, first + count, err);
    }
    return rc;
}

int change_submit(struct integrity *layer, const struct block_request *request, struct error *err)
{
    uint64_t first = request->offset / SUM_BLOCK;
    uint64_t end = divide_up(request->offset + request->length, SUM_BLOCK);
    struct range_hold hold;
    if (sentinel_admit(layer, request, &hold, err))
        return err->code;
    int rc = unsettled_enter(layer, first, end, err);
    if (!rc) {
        rc = change_range(layer, request, first, end, err);
        unsettled_leave(layer, first, end);
    }
    range_release(&layer->ranges, &hold);
    if (request->op != BLOCK_WRITE)
        return !rc && request->fua ? unsettled_flush(layer, err) : rc;
    sentinel_note_write(layer, request);
    return rc;
}
