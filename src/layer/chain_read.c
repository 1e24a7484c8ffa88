/* Answers from the head for the blocks that it holds, and from the frozen layers for the rest. The
 * view is entered before the head's bits are looked at, so a block that the head gains meanwhile
 * cannot be pruned beneath the request (rule 2). */
#include "layer/chain.h"
#include <stdlib.h>

enum { PIECE_BLOCKS = 256, EXTENT_STEPS = 1024, FIRST_WINDOW = 64 };

/* Counts the blocks from `first`, up to `end`, that the head holds or lacks alike. */
static int find_run(struct chain *chain, uint64_t first, uint64_t end, size_t *count, bool *is_held,
                    struct error *err)
{
    struct bits held = {0};
    size_t place = first % STRETCH_BLOCKS;
    int rc = head_bits_get(chain->bits, first / STRETCH_BLOCKS, &held, err);
    *is_held = !rc && bits_have(&held, place);
    *count = stretch_share(first, end);
    if (!rc)
        *count = min_u64(*count, bits_find(&held, place, !*is_held) - place);
    return rc;
}

static int read_beneath(struct chain *chain, uint64_t first, size_t count, uint8_t *data,
                        struct error *err)
{
    struct block_sum sums[PIECE_BLOCKS];
    if (view_read(chain->beneath, first, count, data, sums, err))
        return err->code;
    for (size_t i = 0; i < count; i++)
        if (sums[i].state == SUM_UNREADABLE)
            return FAIL(err, EBADMSG, "the block at offset %ju is damaged in a snapshot's layer",
                        (uintmax_t)offset_of_block(first + i));
    return 0;
}

/* Reads the start of the request, and sets `*length` to how much that was. */
static int read_some(struct chain *chain, const struct block_request *request, uint64_t *length,
                     struct error *err)
{
    uint64_t first = block_at(request->offset), skip = request->offset % SUM_BLOCK;
    size_t count;
    bool is_held;
    if (find_run(chain, first, first + divide_up(skip + request->length, SUM_BLOCK), &count,
                 &is_held, err))
        return err->code;
    *length = min_u64(request->length, count * SUM_BLOCK - skip);
    if (is_held) {
        struct block_request part = block_request_part(request, 0, *length);
        return block_submit(chain->store, &part, err);
    }
    if (!skip && *length >= SUM_BLOCK) {
        count = min_u64(*length / SUM_BLOCK, PIECE_BLOCKS);
        *length = count * SUM_BLOCK;
        return read_beneath(chain, first, count, request->data, err);
    }
    uint8_t whole[SUM_BLOCK];
    *length = min_u64(*length, SUM_BLOCK - skip);
    if (read_beneath(chain, first, 1, whole, err))
        return err->code;
    memcpy(request->data, whole + skip, *length);
    return 0;
}

int chain_read(struct chain *chain, const struct block_request *request, struct error *err)
{
    int rc = 0;
    view_enter(chain->beneath);
    for (uint64_t done = 0, length = 0; !rc && done < request->length; done += length) {
        struct block_request rest = block_request_part(request, done, request->length - done);
        rc = read_some(chain, &rest, &length, err);
    }
    view_leave(chain->beneath);
    return rc;
}

/* `scratch` is there if the blocks are to be read. */
static int give_some_sums(struct chain *chain, const struct block_request *request,
                          uint8_t *scratch, size_t *count, struct error *err)
{
    uint64_t first = block_at(request->offset);
    bool is_held;
    if (find_run(chain, first, first + min_u64(request->length / SUM_BLOCK, PIECE_BLOCKS), count,
                 &is_held, err)) {
        for (size_t i = 0; i < *count; i++)
            request->inspection.sums[i] = (struct block_sum){0, SUM_UNREADABLE};
        return 0;
    }
    if (!is_held)
        return view_read(chain->beneath, first, *count, scratch, request->inspection.sums, err);
    struct block_request part = block_request_part(request, 0, *count * SUM_BLOCK);
    return block_submit(chain->store, &part, err);
}

int chain_give_sums(struct chain *chain, const struct block_request *request, struct error *err)
{
    uint8_t *scratch = request->inspection.verify ? malloc((size_t)PIECE_BLOCKS * SUM_BLOCK) : NULL;
    int rc = request->inspection.verify && !scratch ? FAIL_MEMORY(err) : 0;
    for (size_t done = 0, count = 0; !rc && done < request->length / SUM_BLOCK; done += count) {
        struct block_request rest =
            block_request_part(request, done * SUM_BLOCK, request->length - done * SUM_BLOCK);
        rest.inspection.sums += done;
        view_enter(chain->beneath);
        rc = give_some_sums(chain, &rest, scratch, &count, err);
        view_leave(chain->beneath);
    }
    free(scratch);
    return rc;
}

/* Of the blocks from `first` to `end`, which lie in one stretch: those that show data from beneath.
 */
static struct bits find_showing(struct chain *chain, uint64_t first, uint64_t end)
{
    uint64_t stretch = first / STRETCH_BLOCKS;
    struct bits showing = bits_within(stretch, first, end), held;
    struct error ignored; /* Reading them will fail. */
    if (head_bits_get(chain->bits, stretch, &held, &ignored))
        return showing;
    bits_subtract(&showing, &held);
    view_keep_filled(chain->beneath, stretch, &showing);
    return showing;
}

/* Counts the blocks from `first`, up to `end`, that show data from beneath or do not, alike. The
 * window starts small, since most answers on a scattered layer are short. */
static uint64_t count_alike(struct chain *chain, uint64_t first, uint64_t end, bool *is_data)
{
    uint64_t block = first, window = FIRST_WINDOW;
    *is_data = false;
    for (unsigned steps = 0; block < end && steps < EXTENT_STEPS; steps++, window *= 2) {
        uint64_t next = view_next(chain->beneath, chain->beneath->depth, block / STRETCH_BLOCKS);
        if (next != block / STRETCH_BLOCKS && *is_data)
            break;
        if (next == NO_STRETCH || (block = max_u64(block, next * STRETCH_BLOCKS)) >= end)
            return end - first;
        window = min_u64(window, STRETCH_BLOCKS);
        size_t place = block % STRETCH_BLOCKS, share = min_u64(stretch_share(block, end), window);
        struct bits showing = find_showing(chain, block, block + share);
        *is_data |= block == first && bits_have(&showing, place);
        size_t alike = min_u64(bits_find(&showing, place, !*is_data) - place, share);
        block += alike;
        if (alike < share || (*is_data && block - first >= STRETCH_BLOCKS))
            break;
    }
    return block - first;
}

int chain_give_extent(struct chain *chain, const struct block_request *request, struct error *err)
{
    struct block_extent *extent = request->inspection.extent;
    int rc = block_submit(chain->store, request, err);
    if (rc || !extent->hole || request->inspection.by_allocation)
        return rc;
    uint64_t first = block_at(request->offset), skip = request->offset % SUM_BLOCK;
    bool is_data;
    view_enter(chain->beneath);
    uint64_t count =
        count_alike(chain, first, first + divide_up(skip + extent->length, SUM_BLOCK), &is_data);
    view_leave(chain->beneath);
    struct block_extent own = *extent;
    /* A first write in between would hide the data beneath, and be missed in the store's answer. */
    if (!is_data && block_submit(chain->store, request, err))
        return err->code;
    extent->length = min_u64(min_u64(own.length, extent->length), count * SUM_BLOCK - skip);
    extent->hole &= !is_data;
    return 0;
}
