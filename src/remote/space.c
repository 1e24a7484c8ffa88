/* A sparse JBOD can run out of room long before it is written to its end. This file warns of that
 * in advance, and remembers when it has happened:
 *
 *     has room --a request fails with ENOSPC--> full --a change to that range succeeds--> has room
 *
 * A change elsewhere proves nothing, since a full disk can still overwrite what it holds. Only
 * after a minute without a refusal does any change count. */
#include "remote/internal.h"
#include "util/numbers.h"
#include "util/parse.h"

enum { FULL_MEMORY_MS = 60000, LOW_SHARE = 10, LOW_BYTES = 64 * MIB, LONGEST_PROBE = MIB };

void remote_note_room(struct remote *remote, const struct block_request *request, int rc)
{
    ASSERT_LOCKED(&remote->lock);
    struct room *room = &remote->room;
    struct block_range *refused = &room->refused;
    if (room->is_checking)
        return;
    if (rc == ENOSPC) {
        room->is_full = true;
        room->refused_at = now_ms();
        *refused = (struct block_range){request->offset, request->length};
    } else if (!rc && request->op == BLOCK_FLUSH) {
        room->is_full &= refused->length > 0;
    } else if (!rc && (request->op == BLOCK_WRITE || request->op == BLOCK_ZERO)) {
        bool overlaps = request->offset < refused->offset + refused->length &&
                        refused->offset < request->offset + request->length;
        room->is_full &= !overlaps && now_ms() - room->refused_at < FULL_MEMORY_MS;
    }
}

/* Writing the range's own bytes back takes the room that the refused change needed, and changes
 * nothing. The part of that change which did arrive may be unreadable, and has its room anyway. */
static int rewrite(struct block *block, struct block_range range, struct error *err)
{
    uint64_t start = round_down(range.offset, SUM_BLOCK);
    uint64_t end = min_u64(range.offset + min_u64(range.length, LONGEST_PROBE), block->size);
    uint8_t bytes[SUM_BLOCK];
    int rc = 0;
    for (uint64_t at = start; at < end && (!rc || block_is_unreadable(rc)); at += SUM_BLOCK) {
        uint64_t length = min_u64(SUM_BLOCK, block->size - at);
        if (!(rc = block_do(block, BLOCK_READ, at, length, bytes, err)))
            rc = block_do(block, BLOCK_WRITE, at, length, bytes, err);
    }
    return rc;
}

int remote_check_room(struct block *block, bool will_shrink, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    pthread_mutex_lock(&remote->lock);
    remote->room.is_full &= !will_shrink;
    struct room room = remote->room;
    remote->room.is_checking = room.is_full;
    pthread_mutex_unlock(&remote->lock);
    if (!room.is_full)
        return 0;
    /* Of a long range only the start is rewritten, so the server's own figure counts too. Any
     * failure but ENOSPC is for the caller's own requests to meet. */
    bool is_full = (room.refused.length > LONGEST_PROBE && room.space.knows_free &&
                    room.space.free_bytes < LONGEST_PROBE) ||
                   (room.refused.length && rewrite(block, room.refused, err) == ENOSPC) ||
                   block_submit(block, &INTERNAL_FLUSH, err) == ENOSPC;
    pthread_mutex_lock(&remote->lock);
    remote->room.is_full = is_full;
    remote->room.is_checking = false;
    pthread_mutex_unlock(&remote->lock);
    return is_full ? FAIL(err, ENOSPC, "%s is full", remote_name(remote)) : 0;
}

/* A warning stands until there is twice the room that raises one, so that it does not flicker. */
static bool is_low(const struct jbod_space *space, uint64_t size, bool was_low)
{
    uint64_t limit = max_u64(LOW_BYTES, (space->used_bytes + space->free_bytes) / LOW_SHARE);
    uint64_t unwritten = size - min_u64(size, space->used_bytes);
    return space->knows_free && space->free_bytes < min_u64(unwritten, was_low ? 2 * limit : limit);
}

void remote_watch_space(struct remote *remote)
{
    const struct writer *writer = remote->options.writer;
    struct jbod_space space = link_space(remote->link);
    pthread_mutex_lock(&remote->lock);
    bool was_low = remote->room.is_low;
    bool is_low_on_space = remote->room.is_low = is_low(&space, remote->block.size, was_low);
    remote->room.space = space;
    pthread_mutex_unlock(&remote->lock);
    if (was_low || !is_low_on_space || writer->read_only)
        return;
    log_line(writer->log, "warning: the filesystem of %s has only %s left", remote_name(remote),
             size_format(space.free_bytes).text);
    event_raise(writer->event, EVENT_LOW_SPACE, remote_name(remote));
}
