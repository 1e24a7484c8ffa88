#include "array/view.h"

#include "block/spread.h"
#include "util/numbers.h"

#include <stdlib.h>

static int piece_submit(struct block *block, const struct block_request *request, struct error *err)
{
    const struct piece *piece = (struct piece *)block;
    struct block_request shifted = *request;
    shifted.offset += piece->skip;
    return block_submit(piece->part, &shifted, err);
}

static unsigned piece_traits(struct block *block)
{
    return block_traits(((struct piece *)block)->part);
}

/* A piece lies within its view, and is freed with it. */
static void piece_close(struct block *block)
{
    (void)block;
}

static int add_piece(struct view *view, struct block *const *parts, uint32_t part, uint64_t size,
                     struct error *err)
{
    static const struct block_ops OPS = {
        .submit = piece_submit, .traits = piece_traits, .close = piece_close};
    if (part >= view->part_count || !range_fits(view->used[part], size, parts[part]->size))
        return FAIL(err, EINVAL, "part %u is smaller than the labels say; was it restored?",
                    part + 1);
    if (!size)
        return 0;
    struct piece *piece = &view->pieces[view->piece_count++];
    *piece = (struct piece){{&OPS, size},
                            parts[part],
                            part,
                            view->used[part],
                            piece == view->pieces ? 0 : piece[-1].start + piece[-1].block.size};
    view->used[part] += size;
    return 0;
}

int view_open(struct block *const *parts, const uint64_t *bases, size_t count, uint64_t chunk,
              const struct growth *growth, struct workers *workers, struct view **out,
              struct error *err)
{
    struct view *view =
        calloc(1, sizeof *view + (count + growth->extra_count) * sizeof *view->pieces);
    if (!view)
        return FAIL_MEMORY(err);
    view->chunk = chunk;
    view->part_count = count;
    int rc = 0;
    for (uint32_t i = 0; !rc && i < count; i++)
        rc = add_piece(view, parts, i, bases[i], err);
    for (size_t i = 0; !rc && i < growth->extra_count; i++)
        rc = add_piece(view, parts, growth->extra_parts[i], growth->extra_sizes[i], err);
    struct block *pieces[MAX_MEMBERS + MAX_EXTRAS];
    for (size_t i = 0; i < view->piece_count; i++)
        pieces[i] = &view->pieces[i].block;
    if (!rc && !view->piece_count)
        rc = FAIL(err, EINVAL, "the labels describe an empty array");
    if (rc || (rc = spread_open(pieces, view->piece_count, chunk, workers, &view->whole, err)) ||
        (rc = spread_open(parts, count, 0, workers, &view->row, err))) {
        view_close(view);
        return rc;
    }
    *out = view;
    return 0;
}

void view_close(struct view *view)
{
    for (struct view *older; view; view = older) {
        older = view->older;
        block_close(view->whole);
        block_close(view->row);
        free(view);
    }
}

uint64_t view_locate(const struct view *view, uint32_t part, uint64_t offset, uint64_t *length)
{
    uint64_t chunk = view->chunk;
    for (const struct piece *piece = view->pieces; piece < view->pieces + view->piece_count;
         piece++) {
        if (piece->part_index != part || offset - piece->skip >= piece->block.size)
            continue;
        if (!chunk)
            return piece->start + offset - piece->skip;
        *length = min_u64(*length, chunk - offset % chunk);
        return (offset / chunk * view->part_count + part) * chunk + offset % chunk;
    }
    return NO_OFFSET;
}
