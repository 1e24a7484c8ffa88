/* A change must leave each block with the sum of its new contents, even if it covers only part of
 * the block or fails half way. It goes through its range in pieces of at most one group:
 *
 *     work out the new entries -> unsettle the blocks -> change the data -> store the entries
 *
 * Throughout, it holds its blocks in `ranges`. */
#include "integrity/internal.h"

#include <stdlib.h>
#include <string.h>

/* The part of a change that lies in one group. */
struct piece {
    struct block_request request;
    struct intent intent;
    struct group group;
    struct entry entries[GROUP_BLOCKS]; /* What they are to become. */
};

static bool covers_whole(const struct integrity *layer, const struct block_request *request,
                         uint64_t block)
{
    uint64_t start = block * SUM_BLOCK;
    return request->offset <= start &&
           start + bytes_in(layer, block, 1) <= request->offset + request->length;
}

/* The rest of the block is verified first. Otherwise the new sum would hide damage there. */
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

/* Fills in `piece->entries` and `piece->intent`, and loads the present entries into `piece->group`.
 */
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
    if (table_load(layer, first, count, &piece->group, err))
        return err->code;
    /* Only the first and the last block can be covered in part. */
    for (uint64_t block = first; block < first + count; block += max_u64(count - 1, 1)) {
        struct entry before = entry_get(layer, &piece->group, block);
        if (!covers_whole(layer, request, block) && before.state == ENTRY_IN_DOUBT)
            piece->entries[block - first].state = ENTRY_IN_DOUBT;
    }
    piece->intent.overwrites = table_needs_overwrite_range(layer, &piece->group);
    for (uint64_t i = 0; !piece->intent.overwrites && i < count; i++)
        piece->entries[i].fresh = piece->entries[i].sum != zero_sum_of(layer, first + i);
    return 0;
}

static int record(struct integrity *layer, struct piece *piece, struct error *err)
{
    struct group *group = &piece->group;
    if (table_edit(layer, group, err))
        return err->code;
    for (uint64_t i = 0; i < group->count; i++)
        entry_set(layer, group, group->first + i, piece->entries[i]);
    return table_commit(layer, group, false, err);
}

/* A change that fails may have reached some of its blocks, and those must not look damaged. This
 * reads them and records the new sum of each that has it. Returns whether all sums are now right.
 */
static bool record_failed_change(struct integrity *layer, struct piece *piece)
{
    const struct group *group = &piece->group;
    struct finding findings[GROUP_BLOCKS];
    struct error ignored;
    if (measure_disk(layer, group->first, group->count, false, findings, &ignored))
        return false;
    bool saw_all = true;
    for (uint64_t i = 0; i < group->count; i++) {
        struct entry before = entry_get(layer, group, group->first + i);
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
    struct group *group = &piece->group;
    /* If there is no room for the sums, that must show before the data has changed. */
    if (group->absent && piece->request.op == BLOCK_WRITE &&
        (table_edit(layer, group, err) || table_commit(layer, group, true, err)))
        return err->code;
    /* Rule 2: an unreadable entry ends only after the new data is durable. */
    bool cures = false;
    for (uint64_t block = first; block < first + count; block++)
        cures |= !entry_is_readable(entry_get(layer, group, block));
    struct entry leading = entry_get(layer, group, first);
    piece->request.has_space =
        leading.state == ENTRY_GOOD && !leading.suspect && leading.sum != zero_sum_of(layer, first);
    int rc = block_submit(layer->data, &piece->request, err);
    if (rc && (block_is_unreachable(rc) || record_failed_change(layer, piece)))
        return rc;
    if (rc || (cures && block_flush(layer->data, err)) || record(layer, piece, err)) {
        unsettled_keep(layer, &piece->intent);
        return err->code;
    }
    return cures || layer->cure_has_failed ? table_flush_cure(layer, err) : 0;
}

/* Makes the blocks LOST. The entries go first, so that the pattern is never served as data. */
static int spoil_piece(struct integrity *layer, struct piece *piece, uint64_t first, uint64_t count,
                       struct error *err)
{
    uint8_t *lost_pattern = malloc(count * SUM_BLOCK);
    if (!lost_pattern)
        return FAIL_MEMORY(err);
    for (uint64_t i = 0; i < count; i++)
        piece->entries[i] = (struct entry){.state = ENTRY_LOST};
    for (uint64_t at = 0; at < count * SUM_BLOCK; at += LOST_PATTERN_SIZE)
        memcpy(lost_pattern + at, layer->lost_pattern, LOST_PATTERN_SIZE);
    int rc = table_load(layer, first, count, &piece->group, err);
    if (!rc && !(rc = record(layer, piece, err)) && !(rc = block_flush(layer->table, err))) {
        struct error ignored; /* The entries are enough while the table is whole. */
        block_do(layer->data, BLOCK_WRITE, first * SUM_BLOCK, bytes_in(layer, first, count),
                 lost_pattern, &ignored);
    }
    free(lost_pattern);
    return rc;
}

/* A trim of terabytes cannot go group by group. This counts the whole blocks from `first` that it
 * can take in one step, because their pages are absent. `*stay_pageless` is false if they held data
 * without sums, and so need entries afterwards. */
static int count_pageless(struct integrity *layer, const struct block_request *request,
                          uint64_t first, uint64_t end, uint64_t *run, bool *stay_pageless,
                          struct error *err)
{
    *run = 0;
    *stay_pageless = true;
    if (request->op == BLOCK_WRITE || request->op == BLOCK_SPOIL || end <= first + GROUP_BLOCKS ||
        !covers_whole(layer, request, first))
        return 0;
    end -= !covers_whole(layer, request, end - 1);
    uint64_t known = layer->known_pages * PAGE_BLOCKS;
    if (table_absent_run(layer, first, first < known ? min_u64(end, known) : end, run, err))
        return err->code;
    if (!*run || first < known)
        return 0;
    if (measure_extent(layer, first, first + *run, run, stay_pageless, err))
        return err->code;
    if (*run < GROUP_BLOCKS) /* Not worth a request of its own. */
        *run = 0;
    return 0;
}

static int record_zeros(struct integrity *layer, struct piece *piece, uint64_t first, uint64_t end,
                        struct error *err)
{
    for (uint64_t count; first < end; first += count) {
        count = group_share(first, end);
        for (uint64_t i = 0; i < count; i++)
            piece->entries[i] = (struct entry){.sum = zero_sum_of(layer, first + i)};
        if (table_load(layer, first, count, &piece->group, err) || record(layer, piece, err))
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
        uint64_t pageless;
        bool stay_pageless;
        if (count_pageless(layer, request, first, end, &pageless, &stay_pageless, err))
            return err->code;
        count = pageless ? pageless : group_share(first, end);
        uint64_t from = max_u64(first * SUM_BLOCK, request->offset);
        uint64_t to = min_u64((first + count) * SUM_BLOCK, request->offset + request->length);
        piece.request = block_request_part(request, from - request->offset, to - from);
        /* Zeros with FUA get one flush at the end, not one for each piece. */
        piece.request.fua &= request->op == BLOCK_WRITE;
        piece.intent = (struct intent){.first = first, .end = first + count};
        if (!pageless && request->op != BLOCK_SPOIL && plan(layer, &piece, first, count, err))
            return err->code;
        if (unsettled_enter(layer, &piece.intent, err))
            return err->code;
        if (pageless)
            rc = block_submit(layer->data, &piece.request, err);
        else if (request->op == BLOCK_SPOIL)
            rc = spoil_piece(layer, &piece, first, count, err);
        else
            rc = change_piece(layer, &piece, first, count, err);
        if (!rc && pageless && !stay_pageless)
            rc = record_zeros(layer, &piece, first, first + count, err);
        unsettled_leave(layer, &piece.intent);
    }
    return rc;
}

int change_submit(struct integrity *layer, const struct block_request *request, struct error *err)
{
    assert(block_op_changes(request->op));
    uint64_t first = request->offset / SUM_BLOCK;
    uint64_t end = divide_up(request->offset + request->length, SUM_BLOCK);
    struct range_hold hold;
    if (sentinel_lock_range(layer, request, &hold, err))
        return err->code;
    int rc = change_range(layer, request, first, end, err);
    range_release(&layer->ranges, &hold);
    if (request->op != BLOCK_WRITE)
        return !rc && request->fua ? unsettled_flush(layer, err) : rc;
    sentinel_note_write(layer, request);
    return rc;
}
