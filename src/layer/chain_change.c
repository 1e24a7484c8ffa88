/* Every change goes to the head, which then holds those blocks. A trim does too, or the parent's
 * data would show through, but only where the parent has any: mkfs trims whole terabytes. */
#include "layer/chain.h"

int chain_flush(struct chain *chain, struct error *err)
{
    bool has_stored = false;
    if (!chain->bits)
        return block_flush(chain->store, err);
    int rc = head_bits_flush(chain->bits, chain->store, &has_stored, err);
    chain->head->flushes += has_stored;
    return rc;
}

static int add_blocks(struct chain *chain, uint64_t stretch, const struct bits *blocks,
                      struct error *err)
{
    if (head_bits_add(chain->bits, stretch, blocks, false, err))
        return err->code;
    return head_bits_are_many(chain->bits) ? chain_flush(chain, err) : 0;
}

/* Nobody can tell which blocks of a damaged stretch the head held. So it takes them all, as lost,
 * and they can then be written one by one, as a mirror does to heal them. */
static int cure_stretch(struct chain *chain, uint64_t stretch, struct error *err)
{
    uint64_t first = stretch * STRETCH_BLOCKS;
    uint64_t end = first + stretch_share(first, block_at(chain->block.size));
    struct bits held, all = bits_within(stretch, first, end);
    struct range_hold hold;
    range_acquire(&chain->ranges, &hold, first, end);
    int rc = head_bits_get(chain->bits, stretch, &held, err);
    if (rc == EBADMSG && !(rc = block_do(chain->store, BLOCK_SPOIL, offset_of_block(first),
                                         (end - first) * SUM_BLOCK, NULL, err)))
        rc = head_bits_add(chain->bits, stretch, &all, true, err);
    range_release(&chain->ranges, &hold);
    return rc;
}

/* Also tells whether the first stretch has all of its share of the blocks. */
static int cure_damage(struct chain *chain, uint64_t first, uint64_t end, bool *has_all,
                       struct error *err)
{
    *has_all = false;
    for (uint64_t stretch = first / STRETCH_BLOCKS;
         (stretch = map_next(chain->head->map, stretch)) <= (end - 1) / STRETCH_BLOCKS; stretch++) {
        struct bits held, lacking = bits_within(stretch, first, end);
        int rc = head_bits_get(chain->bits, stretch, &held, err);
        if (rc && (rc != EBADMSG || cure_stretch(chain, stretch, err)))
            return err->code;
        if (!rc)
            bits_subtract(&lacking, &held);
        *has_all |= stretch == first / STRETCH_BLOCKS && bits_are_empty(&lacking);
    }
    return 0;
}

static int take_trimmed(struct chain *chain, uint64_t first, uint64_t end, struct error *err)
{
    for (uint64_t stretch = first / STRETCH_BLOCKS;; stretch++) {
        view_enter(chain->beneath);
        stretch = view_next(chain->beneath, chain->beneath->depth, stretch);
        bool is_within = stretch <= (end - 1) / STRETCH_BLOCKS;
        struct bits hidden = is_within ? bits_within(stretch, first, end) : (struct bits){0};
        view_keep_filled(chain->beneath, stretch, &hidden);
        view_leave(chain->beneath);
        if (!is_within)
            return 0;
        if (!bits_are_empty(&hidden) && add_blocks(chain, stretch, &hidden, err))
            return err->code;
    }
}

static int take_written(struct chain *chain, uint64_t first, uint64_t end, struct error *err)
{
    for (uint64_t stretch = first / STRETCH_BLOCKS; stretch * STRETCH_BLOCKS < end; stretch++) {
        struct bits blocks = bits_within(stretch, first, end);
        if (add_blocks(chain, stretch, &blocks, err))
            return err->code;
    }
    return 0;
}

/* Clears `*is_durable` unless the data is. New bits need a flush anyway, which makes FUA useless.
 */
static int change_blocks(struct chain *chain, const struct block_request *request, bool *is_durable,
                         struct error *err)
{
    uint64_t first = block_at(request->offset), end = first + request->length / SUM_BLOCK;
    struct block_request change = *request;
    struct range_hold hold;
    bool has_all;
    if (cure_damage(chain, first, end, &has_all, err))
        return err->code;
    has_all &= stretch_share(first, end) == end - first;
    *is_durable &= change.fua &= has_all;
    range_acquire(&chain->ranges, &hold, first, end);
    int rc = block_submit(chain->store, &change, err);
    if (!rc && !has_all)
        rc = (request->op == BLOCK_TRIM ? take_trimmed : take_written)(chain, first, end, err);
    range_release(&chain->ranges, &hold);
    return rc;
}

/* The rest of the block is copied up first. The caller holds the block. */
static int copy_up(struct chain *chain, const struct block_request *request, struct error *err)
{
    uint8_t bytes[SUM_BLOCK];
    uint64_t block = block_at(request->offset), skip = request->offset % SUM_BLOCK;
    struct block_request whole = {
        .op = BLOCK_READ, .offset = offset_of_block(block), .length = SUM_BLOCK, .data = bytes};
    if (chain_read(chain, &whole, err))
        return err->code;
    if (request->op == BLOCK_TRIM && is_all_zero(bytes + skip, request->length))
        return 0;
    if (request->op == BLOCK_WRITE)
        memcpy(bytes + skip, request->data, request->length);
    else
        memset(bytes + skip, 0, request->length);
    whole.op = BLOCK_WRITE;
    return block_submit(chain->store, &whole, err) ? err->code
                                                   : take_written(chain, block, block + 1, err);
}

static int change_part(struct chain *chain, const struct block_request *request, bool *is_durable,
                       struct error *err)
{
    uint64_t block = block_at(request->offset);
    struct range_hold hold;
    struct bits held;
    range_acquire(&chain->ranges, &hold, block, block + 1);
    int rc = head_bits_get(chain->bits, block / STRETCH_BLOCKS, &held, err);
    bool is_held = !rc && bits_have(&held, block % STRETCH_BLOCKS);
    if (!rc)
        rc = is_held ? block_submit(chain->store, request, err) : copy_up(chain, request, err);
    range_release(&chain->ranges, &hold);
    *is_durable &= is_held;
    return rc;
}

int chain_change(struct chain *chain, const struct block_request *request, struct error *err)
{
    bool is_durable = request->fua;
    for (uint64_t done = 0, length; done < request->length; done += length) {
        uint64_t skip = (request->offset + done) % SUM_BLOCK, left = request->length - done;
        bool is_partial = skip || left < SUM_BLOCK;
        length = is_partial ? min_u64(left, SUM_BLOCK - skip) : round_down(left, SUM_BLOCK);
        struct block_request part = block_request_part(request, done, length);
        if ((is_partial ? change_part : change_blocks)(chain, &part, &is_durable, err))
            return err->code;
    }
    if (!request->fua)
        return 0;
    /* An earlier write may have given the head these blocks, and only in memory. */
    is_durable &=
        head_bits_are_durable(chain->bits, block_at(request->offset) / STRETCH_BLOCKS,
                              block_at(request->offset + request->length - 1) / STRETCH_BLOCKS);
    return is_durable ? 0 : chain_flush(chain, err);
}
