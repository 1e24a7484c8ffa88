/* Lists where two views differ: in the blocks that the layers above their common one hold. */
#include "layer/internal.h"

/* A view is left now and then, since a merge may be waiting for it. */
enum { SLICE_MS = 10, LONGEST_MS = 500 };

struct listing {
    struct layer_view *views[2]; /* The second may be NULL. */
    size_t depths[2];            /* Of the layers that only this view has. */
    bool is_coarse, is_top_only, is_full;
    uint64_t block, end;
    struct run *runs;
    size_t count;
};

static void find_common_layer(struct listing *listing)
{
    const struct layer_view *view = listing->views[0], *since = listing->views[1];
    listing->depths[0] = view->depth;
    listing->depths[1] = since ? since->depth : 0;
    for (size_t i = 0; since && i < view->depth; i++)
        for (size_t j = 0; j < since->depth; j++) {
            if (view->path[i] != since->path[j])
                continue;
            listing->depths[0] = i;
            listing->depths[1] = j;
            return;
        }
}

static struct bits find_candidates(const struct listing *listing, uint64_t stretch)
{
    struct bits all = {0}, held, wanted = bits_within(stretch, listing->block, listing->end);
    for (size_t side = 0; side < 2; side++)
        for (size_t place = 0; place < listing->depths[side]; place++) {
            if (!layer_holds(listing->views[side]->path[place], stretch, &held))
                return wanted;
            bits_unite(&all, &held);
        }
    bits_intersect(&all, &wanted);
    return all;
}

static void list_stretch(struct listing *listing, uint64_t stretch)
{
    struct bits changed = find_candidates(listing, stretch), filled = changed;
    if (listing->is_coarse && !bits_are_empty(&changed))
        changed = filled = bits_within(stretch, listing->block, listing->end);
    if (!listing->is_coarse) { /* A block that is zeros in both has not changed. */
        view_keep_filled(listing->views[0], stretch, &filled);
        bits_subtract(&changed, &filled);
        if (listing->views[1])
            view_keep_filled(listing->views[1], stretch, &changed);
        else
            changed = (struct bits){0};
        bits_unite(&changed, &filled);
    }
    uint64_t start = stretch * STRETCH_BLOCKS;
    for (size_t first = 0, end; (first = bits_find(&changed, first, true)) < STRETCH_BLOCKS;
         first = end) {
        bool is_zero = !bits_have(&filled, first);
        end = min_u64(bits_find(&changed, first, false), bits_find(&filled, first, is_zero));
        struct run run = {(start + first) * SUM_BLOCK, (uint64_t)(end - first) * SUM_BLOCK,
                          is_zero};
        if (!runs_append(listing->runs, &listing->count, MAX_RUNS, run)) {
            listing->block = start + first;
            listing->is_full = true;
            return;
        }
    }
    listing->block = min_u64(start + STRETCH_BLOCKS, listing->end);
}

static void list_a_while(struct listing *listing)
{
    find_common_layer(listing);
    if (listing->is_top_only)
        listing->depths[0] = min_u64(listing->depths[0], 1);
    for (int64_t until = now_ms() + SLICE_MS;
         listing->block < listing->end && !listing->is_full && now_ms() <= until;) {
        uint64_t from = listing->block / STRETCH_BLOCKS;
        uint64_t stretch = min_u64(view_next(listing->views[0], listing->depths[0], from),
                                   view_next(listing->views[1], listing->depths[1], from));
        if (stretch == NO_STRETCH || stretch * STRETCH_BLOCKS >= listing->end)
            listing->block = listing->end;
        else
            list_stretch(listing, stretch);
    }
}

void view_list_changes(struct layer_view *view, struct layer_view *since, unsigned flags,
                       uint64_t *offset, uint64_t end, struct run runs[MAX_RUNS], size_t *count)
{
    assert(view != since && (*offset | end) % SUM_BLOCK == 0 && end <= MAX_VOLUME_SIZE);
    struct listing listing = {.views = {view, since},
                              .is_coarse = flags & LAYER_COARSE,
                              .is_top_only = flags & LAYER_TOP_ONLY,
                              .block = *offset / SUM_BLOCK,
                              .end = end / SUM_BLOCK,
                              .runs = runs};
    int64_t until = now_ms() + LONGEST_MS;
    do {
        view_enter(view);
        if (since)
            view_enter(since);
        list_a_while(&listing);
        if (since)
            view_leave(since);
        view_leave(view);
    } while (listing.block < listing.end && !listing.is_full &&
             (now_ms() < until || listing.block * SUM_BLOCK == *offset));
    *offset = listing.block * SUM_BLOCK;
    *count = listing.count;
}
