/* Finds which layer of a view supplies a block, and reads it there. Asking hundreds of maps for
 * each read would be slow, so a view that lasts remembers the answers for recent stretches. */
#include "layer/internal.h"

#include "integrity/sum.h"

#include <stdlib.h>

enum {
    MAX_CACHED_OWNERS = 6144, /* In all the views of a server: 48 MiB, for 94 GiB of data. */
    UNKNOWN = 0x8000,         /* Added to a layer's place in the path if its map is damaged. */
    NOBODY = 0x7fff,
    READ_BLOCKS = 256,
};

struct owners {
    uint64_t stretch;
    uint16_t places[STRETCH_BLOCKS];
};

void view_enter(struct layer_view *view)
{
    pthread_mutex_lock(&view->gate);
    while (view->is_closed)
        pthread_cond_wait(&view->changed, &view->gate);
    view->visitors++;
    pthread_mutex_unlock(&view->gate);
}

void view_leave(struct layer_view *view)
{
    pthread_mutex_lock(&view->gate);
    assert(view->visitors);
    if (!--view->visitors && view->is_closed)
        pthread_cond_broadcast(&view->changed);
    pthread_mutex_unlock(&view->gate);
}

/* Fills in the places of blocks [first, first + count) of a stretch. Returns how many maps that
 * took, or 0 if one was damaged, which may pass. */
static size_t consult_maps(const struct layer_view *view, uint64_t stretch, size_t first,
                           size_t count, uint16_t *places)
{
    struct bits pending = {0}, held;
    size_t maps = 0;
    bool is_sound = true;
    bits_add(&pending, first, first + count);
    for (size_t place = 0; place <= view->depth && !bits_are_empty(&pending); place++) {
        struct layer *layer = place < view->depth ? view->path[place] : NULL;
        if (layer && layer->map && !map_may_hold(layer->map, stretch))
            continue;
        bool is_known = !layer || layer_holds(layer, stretch, &held);
        if (layer && is_known)
            bits_intersect(&held, &pending);
        else
            held = pending;
        uint16_t owner = layer ? (uint16_t)(place | (is_known ? 0 : UNKNOWN)) : NOBODY;
        for (struct bits_run run = {0}; bits_next_run(&held, &run);)
            for (size_t block = run.first; block < run.end; block++)
                places[block - first] = owner;
        bits_subtract(&pending, &held);
        maps += layer && layer->map;
        is_sound &= is_known;
    }
    return is_sound ? maps : 0;
}

static bool recall(struct layer_view *view, uint64_t stretch, size_t first, size_t count,
                   uint16_t *places, bool *may_remember)
{
    pthread_mutex_lock(&view->gate);
    const struct owners *owners = view->owners ? view->owners[stretch % OWNER_SLOTS] : NULL;
    bool is_hit = owners && owners->stretch == stretch;
    if (is_hit)
        memcpy(places, owners->places + first, count * sizeof *places);
    *may_remember = view->owners && !owners && view->layers->cached_owners < MAX_CACHED_OWNERS;
    /* A volume that is larger than the cache would otherwise spend its time refilling it. */
    *may_remember |= owners && ++view->misses % 16 == 0;
    pthread_mutex_unlock(&view->gate);
    return is_hit;
}

static void remember(struct layer_view *view, uint64_t stretch)
{
    struct owners *owners = malloc(sizeof *owners), *old = owners;
    if (owners &&
        consult_maps(view, owners->stretch = stretch, 0, STRETCH_BLOCKS, owners->places)) {
        pthread_mutex_lock(&view->gate);
        old = view->owners[stretch % OWNER_SLOTS];
        view->owners[stretch % OWNER_SLOTS] = owners;
        view->layers->cached_owners += !old;
        pthread_mutex_unlock(&view->gate);
    }
    free(old);
}

/* The blocks lie in one stretch. */
static void find_owners(struct layer_view *view, uint64_t block, size_t count, uint16_t *places)
{
    uint64_t stretch = block / STRETCH_BLOCKS;
    size_t first = block % STRETCH_BLOCKS;
    bool may_remember;
    if (!recall(view, stretch, first, count, places, &may_remember) &&
        consult_maps(view, stretch, first, count, places) && may_remember)
        remember(view, stretch);
}

void view_forget_owners(struct layer_view *view, uint64_t first_stretch, uint64_t last_stretch)
{
    assert(!view->visitors);
    for (size_t slot = 0; view->owners && slot < OWNER_SLOTS; slot++) {
        struct owners *owners = view->owners[slot];
        if (!owners || owners->stretch < first_stretch || owners->stretch > last_stretch)
            continue;
        free(owners);
        view->owners[slot] = NULL;
        view->layers->cached_owners--;
    }
}

struct layer *view_owner(struct layer_view *view, uint64_t block, bool *is_known)
{
    uint16_t place = NOBODY;
    find_owners(view, block, 1, &place);
    *is_known = !(place & UNKNOWN);
    return place == NOBODY ? NULL : view->path[place & ~UNKNOWN];
}

/* A stored sum may be marked although its block is fine, so such blocks are read. */
static int load_sums(struct content *content, uint64_t first, size_t count, struct block_sum *sums,
                     struct error *err)
{
    uint8_t bytes[SUM_BLOCK];
    content_load_sums(content, first, count, sums);
    for (size_t i = 0; i < count; i++)
        if (sums[i].state == SUM_UNREADABLE &&
            content_read(content, first + i, 1, bytes, &sums[i], err))
            return err->code;
    return 0;
}

static int read_from(struct layer_view *view, uint16_t place, uint64_t first, size_t count,
                     uint8_t *data, struct block_sum *sums, struct error *err)
{
    if (place < NOBODY) {
        struct content *content = view->path[place]->content;
        return data ? content_read(content, first, count, data, sums, err)
                    : load_sums(content, first, count, sums, err);
    }
    struct block_sum sum = {0, SUM_UNREADABLE};
    if (place == NOBODY)
        sum = (struct block_sum){sum_of_zeros(SUM_BLOCK), SUM_RECORDED};
    for (size_t i = 0; i < count; i++)
        sums[i] = sum;
    if (data)
        memset(data, 0, count * SUM_BLOCK);
    return 0;
}

int view_read(struct layer_view *view, uint64_t first, size_t count, uint8_t *data,
              struct block_sum *sums, struct error *err)
{
    uint16_t places[READ_BLOCKS] = {0};
    for (size_t done = 0, share; done < count; done += share) {
        share = min_u64(stretch_share(first + done, first + count), READ_BLOCKS);
        find_owners(view, first + done, share, places);
        for (size_t i = 0, alike; i < share; i += alike) {
            for (alike = 1; i + alike < share && places[i + alike] == places[i];)
                alike++;
            if (read_from(view, places[i], first + done + i, alike,
                          data ? data + (done + i) * SUM_BLOCK : NULL, sums + done + i, err))
                return err->code;
        }
    }
    return 0;
}

int view_fetch(struct layer_view *view, uint64_t first, size_t count, uint8_t *data,
               struct block_sum *sums, struct error *err)
{
    view_enter(view);
    int rc = view_read(view, first, count, data, sums, err);
    view_leave(view);
    return rc;
}

void view_keep_filled(struct layer_view *view, uint64_t stretch, struct bits *blocks)
{
    struct bits pending = *blocks, held;
    *blocks = (struct bits){0};
    for (size_t place = 0; place < view->depth && !bits_are_empty(&pending); place++) {
        struct layer *layer = view->path[place];
        if (layer->map && !map_may_hold(layer->map, stretch))
            continue;
        if (!layer_holds(layer, stretch, &held)) {
            bits_unite(blocks, &pending);
            return;
        }
        bits_intersect(&held, &pending);
        bits_subtract(&pending, &held);
        content_keep_filled(layer->content, stretch, &held);
        bits_unite(blocks, &held);
    }
}

uint64_t view_next(struct layer_view *view, size_t depth, uint64_t stretch)
{
    uint64_t next = NO_STRETCH;
    for (size_t place = 0; place < depth && next != stretch; place++)
        next = min_u64(next, layer_next(view->path[place], stretch));
    return next;
}
