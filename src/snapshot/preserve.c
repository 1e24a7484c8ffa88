/* Saves old blocks before a change overwrites them. A change can be huge, so this goes a piece at a
 * time. A block is read from the device at most once, however many snapshots need it. */
#include "snapshot/internal.h"
#include "util/bytes.h"

#include <assert.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum {
    PIECE_BLOCKS = 256,
    MIN_DATA_BLOCKS = 32,  /* Reading through small holes is quicker than asking about each. */
    MAX_LOST_BLOCKS = 256, /* Each costs a writer a slow read, so then the snapshot is given up. */
};

struct piece {
    struct block *below;
    uint64_t first, count;
    enum saved_state states[PIECE_BLOCKS]; /* SAVED_LIVE until the block has been fetched. */
    uint8_t *bytes;
};

static uint64_t count_same_state(const struct piece *piece, uint64_t index, uint64_t end)
{
    uint64_t count = 1;
    while (index + count < end && piece->states[index + count] == piece->states[index])
        count++;
    return count;
}

static int read_blocks(struct piece *piece, uint64_t index, uint64_t count, struct error *err)
{
    assert(index + count <= piece->count);
    uint8_t *bytes = piece->bytes + index * SAVED_BLOCK;
    uint64_t offset = (piece->first + index) * SAVED_BLOCK;
    uint64_t length = min_u64(count * SAVED_BLOCK, piece->below->size - offset);
    memset(bytes + length, 0, count * SAVED_BLOCK - length);
    int rc = block_do(piece->below, BLOCK_READ, offset, length, bytes, err);
    for (uint64_t i = 0; i < count; i++) {
        if (rc)
            piece->states[index + i] = SAVED_LOST;
        else if (is_all_zero(bytes + i * SAVED_BLOCK, SAVED_BLOCK))
            piece->states[index + i] = SAVED_ZERO;
        else
            piece->states[index + i] = SAVED_DATA;
    }
    return rc;
}

/* If the read fails, each block is read alone, so that one bad block does not lose the others. */
static int fetch(struct piece *piece, uint64_t index, uint64_t count, struct error *err)
{
    int rc = read_blocks(piece, index, count, err);
    bool singly = rc && count > 1;
    for (uint64_t i = 0; singly && i < count && !block_is_unreachable(rc); i++)
        rc = read_blocks(piece, index + i, 1, err);
    return block_is_unreachable(rc) ? rc : 0;
}

static void note_loss(struct snapshot *snapshot, uint64_t first, uint64_t count)
{
    log_line(snapshot->layer->options.log,
             "snapshot @%s lacks %" PRIu64 " bytes at %" PRIu64 ", which could not be read",
             snapshot->name, count * SAVED_BLOCK, first * SAVED_BLOCK);
    snapshot->lost_blocks += count;
    if (snapshot->lost_blocks <= MAX_LOST_BLOCKS)
        return;
    struct error cause;
    error_set(&cause, EIO, "more than %d of its blocks could not be read", MAX_LOST_BLOCKS);
    snapshot_fail(snapshot, &cause);
}

static int save_blocks(struct snapshot *snapshot, struct piece *piece, uint64_t index, uint64_t end,
                       struct error *err)
{
    for (uint64_t count; index < end && !snapshot->has_ended; index += count) {
        if (piece->states[index] == SAVED_LIVE &&
            fetch(piece, index, count_same_state(piece, index, end), err))
            return err->code;
        count = count_same_state(piece, index, end);
        struct error cause;
        if (saved_put(&snapshot->saved, piece->first + index, count, piece->states[index],
                      piece->bytes + index * SAVED_BLOCK, &cause))
            snapshot_fail(snapshot, &cause);
        else if (snapshot->has_ended) /* It ended meanwhile, so free what was just saved. */
            saved_discard(&snapshot->saved);
        else if (piece->states[index] == SAVED_LOST)
            note_loss(snapshot, piece->first + index, count);
    }
    return 0;
}

static uint64_t blocks_of(const struct snapshot *snapshot)
{
    return snapshot->has_ended ? 0 : divide_up(snapshot->block.size, SAVED_BLOCK);
}

static int save_piece(struct snapshot *snapshot, struct piece *piece, struct error *err)
{
    uint64_t end = min_u64(piece->first + piece->count, blocks_of(snapshot));
    struct saved_run run;
    for (uint64_t at = piece->first; at < end && !snapshot->has_ended; at += run.count) {
        struct error cause;
        uint64_t index = at - piece->first;
        if (saved_find(&snapshot->saved, at, end - at, &run, &cause))
            snapshot_fail(snapshot, &cause);
        else if (run.state == SAVED_LIVE &&
                 save_blocks(snapshot, piece, index, index + run.count, err))
            return err->code;
    }
    return 0;
}

static uint64_t limit_to_snapshots(struct snapshot *const *snapshots, size_t count, uint64_t end)
{
    uint64_t longest = 0;
    for (size_t i = 0; i < count; i++)
        longest = max_u64(longest, blocks_of(snapshots[i]));
    return min_u64(end, longest);
}

/* Finds the hole or data that begins at block `first`, with its length in whole blocks. Taking a
 * hole for data is safe, so a partial block or a failed query counts as data. */
static int find_block_extent(struct block *below, uint64_t first, uint64_t end,
                             struct block_extent *extent, struct error *err)
{
    uint64_t offset = first * SAVED_BLOCK;
    uint64_t length = min_u64(end * SAVED_BLOCK, below->size) - offset;
    int rc = block_find_extent(below, offset, length, extent, err);
    if (rc)
        *extent = (struct block_extent){.length = min_u64(length, MIB)};
    extent->hole &= extent->length >= SAVED_BLOCK;
    if (extent->hole)
        extent->length /= SAVED_BLOCK;
    else
        extent->length =
            min_u64(max_u64(divide_up(extent->length, SAVED_BLOCK), MIN_DATA_BLOCKS), end - first);
    return block_is_unreachable(rc) ? rc : 0;
}

static int save_range(struct piece *piece, struct snapshot *const *snapshots, size_t count,
                      uint64_t first, uint64_t end, struct error *err)
{
    int rc = 0;
    for (; !rc && first < limit_to_snapshots(snapshots, count, end); first += PIECE_BLOCKS) {
        *piece = (struct piece){piece->below, first, min_u64(end - first, PIECE_BLOCKS),
                                .bytes = piece->bytes};
        for (size_t i = 0; !rc && i < count; i++)
            rc = save_piece(snapshots[i], piece, err);
    }
    return rc;
}

int preserve(struct block *below, struct snapshot *const *snapshots, size_t count,
             const struct block_request *change, struct error *err)
{
    assert(block_op_changes(change->op) && count > 0);
    uint64_t at = change->offset / SAVED_BLOCK;
    uint64_t end = divide_up(change->offset + change->length, SAVED_BLOCK);
    struct piece piece = {below, .bytes = malloc(min_u64(end - at, PIECE_BLOCKS) * SAVED_BLOCK)};
    if (!piece.bytes) {
        error_set(err, ENOMEM, "out of memory");
        for (size_t i = 0; i < count; i++)
            snapshot_fail(snapshots[i], err);
        return 0;
    }
    /* Zeros over a hole change nothing, so its blocks stay live. */
    bool skips_holes =
        (change->op == BLOCK_ZERO || change->op == BLOCK_TRIM) && end - at > PIECE_BLOCKS;
    int rc = 0;
    while (!rc && at < (end = limit_to_snapshots(snapshots, count, end))) {
        struct block_extent extent = {.length = end - at};
        if (skips_holes)
            rc = find_block_extent(below, at, end, &extent, err);
        if (!rc && !extent.hole)
            rc = save_range(&piece, snapshots, count, at, at + extent.length, err);
        at += extent.length;
    }
    free(piece.bytes);
    return rc;
}
