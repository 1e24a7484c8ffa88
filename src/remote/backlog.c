#include "remote/backlog.h"

#include "util/numbers.h"

#include <string.h>

enum { LARGE_WRITE = 64 * KIB };

struct backlog_entry {
    struct list node;
    uint64_t number;
    struct block_request change;
    uint8_t bytes[];
};

uint64_t backlog_cost(const struct block_request *change)
{
    return RING_OVERHEAD + sizeof(struct backlog_entry) +
           (change->op == BLOCK_WRITE ? change->length : 0);
}

static uint64_t streamed_by(const struct block_request *change)
{
    return change->op == BLOCK_WRITE && change->length >= LARGE_WRITE ? change->length : 0;
}

struct backlog_entry *backlog_prepare(struct backlog *backlog, const struct block_request *change,
                                      uint64_t room)
{
    return ring_take(&backlog->memory, backlog_cost(change) - RING_OVERHEAD, room);
}

void backlog_fill(struct backlog_entry *entry, const struct block_request *change)
{
    assert(block_op_changes(change->op));
    entry->change = (struct block_request){
        .op = change->op, .offset = change->offset, .length = change->length};
    if (change->op == BLOCK_WRITE)
        entry->change.data = memcpy(entry->bytes, change->data, change->length);
}

void backlog_abandon(struct backlog *backlog, struct backlog_entry *entry)
{
    ring_give_back(&backlog->memory, entry);
}

void backlog_free(struct backlog *backlog)
{
    assert(list_is_empty(&backlog->entries) && backlog->used == 0);
    ring_free(&backlog->memory);
}

void backlog_shed(struct backlog *backlog)
{
    if (!backlog->memory.count)
        ring_free(&backlog->memory);
}

void backlog_init(struct backlog *backlog)
{
    *backlog = (struct backlog){0};
    list_init(&backlog->entries);
}

void backlog_add(struct backlog *backlog, const struct block_request *change,
                 struct backlog_entry *entry)
{
    assert(backlog->flushed <= backlog->newest);
    bool empty = backlog->newest == backlog->flushed;
    backlog->start = min_u64(empty ? UINT64_MAX : backlog->start, change->offset);
    backlog->end = max_u64(empty ? 0 : backlog->end, change->offset + change->length);
    backlog->newest++;
    if (!entry) {
        backlog->forgotten = backlog->newest;
        return;
    }
    entry->number = backlog->newest;
    backlog->used += backlog_cost(change);
    backlog->streamed += streamed_by(change);
    list_append(&backlog->entries, &entry->node);
}

void backlog_flushed(struct backlog *backlog, uint64_t up_to)
{
    backlog->flushed = max_u64(backlog->flushed, up_to);
    for (struct list *node = backlog->entries.next, *next; node != &backlog->entries; node = next) {
        struct backlog_entry *entry = CONTAINER_OF(node, struct backlog_entry, node);
        if (entry->number > up_to)
            break;
        next = node->next;
        backlog->used -= backlog_cost(&entry->change);
        backlog->streamed -= streamed_by(&entry->change);
        list_remove(node);
        backlog_abandon(backlog, entry);
    }
}

bool backlog_overlaps(const struct backlog *backlog, uint64_t offset, uint64_t length)
{
    if (offset >= backlog->end || offset + length <= backlog->start)
        return false;
    LIST_EACH (node, &backlog->entries) {
        const struct block_request *change =
            &CONTAINER_OF(node, struct backlog_entry, node)->change;
        if (offset < change->offset + change->length && change->offset < offset + length)
            return true;
    }
    return false;
}

static void range_cover(struct block_range *range, uint64_t start, uint64_t end)
{
    if (range->length) {
        start = min_u64(start, range->offset);
        end = max_u64(end, range->offset + range->length);
    }
    *range = (struct block_range){start, end - start};
}

static int read_byte(struct block *block, uint64_t offset)
{
    uint8_t byte;
    struct error ignored;
    return block_do(block, BLOCK_READ, offset, 1, &byte, &ignored);
}

/* Tells one bad sector from a disk that fails as a whole. Such a disk may come back, so the
 * replay is tried again later and nothing need be lost. */
static bool is_bad_sector(struct block *block, uint64_t offset)
{
    struct error ignored;
    uint64_t size = block->size;
    return !block_submit(block, &INTERNAL_FLUSH, &ignored) &&
           (!read_byte(block, 0) || !read_byte(block, size / 2) || !read_byte(block, size - 1)) &&
           read_byte(block, offset) == EIO;
}

/* Deals with a replayed change that covers part of a block, and failed because the rest of the
 * block cannot be read. A damaged block stays unreadable, so it can mislead nobody. But a bad
 * sector may read again and show the old bytes, so it is spoiled, or else reported as lost. */
static int give_up_part(const struct block_request *part, struct block *block,
                        struct block_range *lost, struct error *err)
{
    if (err->code == EBADMSG)
        return 0;
    if (err->code != EIO || !is_bad_sector(block, part->offset))
        return err->code;
    uint64_t start = round_down(part->offset, SUM_BLOCK);
    if (block_has(block, BLOCK_SUMMED))
        return block_do(block, BLOCK_SPOIL, start, min_u64(SUM_BLOCK, block->size - start), NULL,
                        err);
    range_cover(lost, part->offset, part->offset + part->length);
    return 0;
}

/* Sends a change again in up to three parts, so that a bad block at either end costs only that
 * block. */
static int replay_around_damage(const struct block_request *change, struct block *block,
                                struct block_range *lost, struct error *err)
{
    uint64_t end = change->offset + change->length;
    for (uint64_t at = change->offset, stop; at < end; at = stop) {
        stop = min_u64(end, round_down(at, SUM_BLOCK) + SUM_BLOCK);
        if (at % SUM_BLOCK == 0)
            stop = max_u64(stop, round_down(end, SUM_BLOCK));
        struct block_request part = block_request_part(change, at - change->offset, stop - at);
        if (block_submit(block, &part, err) &&
            (part.length >= SUM_BLOCK || give_up_part(&part, block, lost, err)))
            return err->code;
    }
    return 0;
}

int backlog_replay(const struct backlog *backlog, struct block *block, struct block_range *lost,
                   struct error *err)
{
    *lost = (struct block_range){0};
    if (backlog->forgotten > backlog->flushed)
        range_cover(lost, backlog->start, backlog->end);
    LIST_EACH (node, &backlog->entries) {
        const struct block_request *change =
            &CONTAINER_OF(node, struct backlog_entry, node)->change;
        int rc = block_submit(block, change, err);
        if (block_is_unreadable(rc))
            rc = replay_around_damage(change, block, lost, err);
        if (rc)
            return rc;
    }
    return 0;
}
