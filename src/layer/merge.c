/* Gives back the room of a spent layer, and then gets rid of it.
 *
 * A prune frees the blocks that the heir hides, which is all that deleting a snapshot can free. It
 * needs no room itself, so it works in a full pool.
 *
 * A merge only keeps chains short. It moves the blocks of one of the two layers into the other, a
 * batch at a time, and unlinks the one that is left empty:
 *
 *     copy the bytes and sums --> sync --> set the bits there --> clear them here --> free the room
 *
 * Every read gives the same before and after each step, so a crash needs no recovery. */
#include "layer/internal.h"

#include <stdlib.h>

enum { BATCH_STRETCHES = 64, MOVED_BLOCKS = 1024, PIECE_BLOCKS = 64, STEP_MS = 15 };

struct batch {
    size_t count;
    struct stretch_bits chosen[BATCH_STRETCHES]; /* The blocks to free, or to move. */
    struct stretch_bits maps[BATCH_STRETCHES];   /* Scratch, for a map's new bits. */
};

static int edit_map(struct layer *layer, struct batch *batch, bool adds, struct error *err)
{
    for (size_t i = 0; layer->map && i < batch->count; i++) {
        struct stretch_bits *item = &batch->maps[i];
        if (map_load(layer->map, item->stretch = batch->chosen[i].stretch, &item->bits, err))
            return err->code;
        (adds ? bits_unite : bits_subtract)(&item->bits, &batch->chosen[i].bits);
    }
    return layer->map ? map_store(layer->map, batch->maps, batch->count, true, err) : 0;
}

static void pause_reads(struct layers *layers, struct layer *layer, const struct batch *batch)
{
    uint64_t first = NO_STRETCH, last = 0;
    for (size_t i = 0; i < batch->count; i++) {
        first = min_u64(first, batch->chosen[i].stretch);
        last = max_u64(last, batch->chosen[i].stretch);
    }
    views_pause(layers, layer, first, last, false);
}

static int free_room(struct layers *layers, struct layer *layer, const struct batch *batch,
                     struct error *err)
{
    for (size_t i = 0; i < batch->count; i++)
        if (content_clear(layer->content, batch->chosen[i].stretch, &batch->chosen[i].bits, false,
                          err))
            return err->code;
    layer_measure(layers, layer);
    return 0;
}

static int find_held(struct layer *layer, uint64_t stretch, struct bits *blocks, struct error *err)
{
    struct bits held;
    if (!layer->map) {
        content_keep_filled(layer->content, stretch, blocks);
        return 0;
    }
    if (map_load_durable(layer->map, stretch, &held, err))
        return err->code;
    bits_intersect(blocks, &held);
    return 0;
}

/* Adds to the count of chosen `blocks`. A damaged stretch is left as it is. */
static int choose_hidden(struct layer *spent, struct layer *heir, uint64_t stretch,
                         struct batch *batch, size_t *blocks, struct error *err)
{
    struct stretch_bits *item = &batch->chosen[batch->count];
    int rc = map_load_durable(heir->map, item->stretch = stretch, &item->bits, err);
    if (!rc && !bits_are_empty(&item->bits))
        rc = find_held(spent, stretch, &item->bits, err);
    if (!rc && !bits_are_empty(&item->bits)) {
        *blocks += bits_count(&item->bits);
        batch->count++;
    }
    return rc == EBADMSG ? 0 : rc;
}

/* The first pass goes through all of the heir. Later ones take the pages that it has stored. */
static uint64_t next_to_prune(struct layer *spent, struct map *map)
{
    if (!spent->is_pruned && (spent->cursor = map_next(map, spent->cursor)) != NO_STRETCH)
        return spent->cursor++;
    if (!spent->is_pruned)
        spent->cursor = 0;
    spent->is_pruned = true;
    if (spent->cursor % MAP_PAGE_STRETCHES == 0)
        spent->cursor = map_take_stored_page(map);
    if (spent->cursor != NO_STRETCH)
        return spent->cursor++;
    spent->cursor = 0;
    return NO_STRETCH;
}

/* Nobody reads these blocks, so their room goes first, and a crash can leak none. */
static int free_hidden(struct layers *layers, struct layer *spent, struct batch *batch,
                       struct error *err)
{
    if (!batch->count)
        return 0;
    pause_reads(layers, spent, batch);
    if (free_room(layers, spent, batch, err) || (spent->map && content_sync(spent->content, err)))
        return err->code;
    return edit_map(spent, batch, false, err);
}

static int prune(struct layers *layers, struct layer *spent, struct layer *heir,
                 struct batch *batch, struct error *err)
{
    enum { PRUNED_BLOCKS = 4096 };
    uint64_t flushes = heir->flushes;
    size_t blocks = 0;
    for (int64_t until = now_ms() + STEP_MS;
         batch->count < BATCH_STRETCHES && blocks < PRUNED_BLOCKS && now_ms() <= until;) {
        uint64_t stretch = next_to_prune(spent, heir->map);
        spent->is_pruning = stretch != NO_STRETCH;
        if (!spent->is_pruning) {
            spent->pruned_flushes = flushes;
            break;
        }
        if (choose_hidden(spent, heir, stretch, batch, &blocks, err))
            return err->code;
    }
    return free_hidden(layers, spent, batch, err);
}

static int prune_all(struct layers *layers, struct layer *spent, struct layer *hider,
                     struct batch *batch, struct error *err)
{
    size_t blocks = 0;
    for (uint64_t stretch = 0; stretch != NO_STRETCH;) {
        for (batch->count = 0; batch->count < BATCH_STRETCHES &&
                               (stretch = map_next(hider->map, stretch)) != NO_STRETCH;)
            if (choose_hidden(spent, hider, stretch++, batch, &blocks, err))
                return err->code;
        if (free_hidden(layers, spent, batch, err))
            return err->code;
    }
    return 0;
}

/* The one layer through which a spent layer is read, or NULL. */
static struct layer *sole_heir(struct layers *layers, const struct layer *layer)
{
    pthread_mutex_lock(&layers->lock);
    graph_recount(layers);
    bool has_one = layer_is_spent(layer) && !layer->is_record_stale && !layer->pins &&
                   !layer->is_kept_back && layer->children == 1;
    struct layer *heir = has_one && !layer_is_draft(layer->heir) ? layer->heir : NULL;
    pthread_mutex_unlock(&layers->lock);
    return heir && !heir->is_gone ? heir : NULL;
}

/* What is hidden from beyond a spent heir usually goes once the two are merged. But a merge needs
 * room, and in a full pool these blocks may be the only room there is to gain. */
static void prune_past_heir(struct layers *layers, struct layer *spent, struct layer *hider,
                            struct batch *batch)
{
    struct error ignored; /* The merge's failure is reported, and both are tried again. */
    while ((hider = sole_heir(layers, hider)) && !layer_use(layers, hider, &ignored)) {
        if (!hider->is_broken)
            prune_all(layers, spent, hider, batch, &ignored);
        layer_unuse(layers, hider);
    }
}

/* Keeps only the first `most` of the blocks. Returns whether that is all of them. */
static bool keep_first(struct bits *blocks, size_t most)
{
    struct bits kept = {0};
    for (struct bits_run run = {0}; most && bits_next_run(blocks, &run);) {
        size_t count = min_u64(run.end - run.first, most);
        bits_add(&kept, run.first, run.first + count);
        most -= count;
    }
    bool is_all = memcmp(&kept, blocks, sizeof kept) == 0;
    *blocks = kept;
    return is_all;
}

/* Moving up, the heir's own blocks stay as they are. The cursor ends at NO_STRETCH. */
static int choose_moved(struct layer *spent, struct layer *heir, struct batch *batch,
                        struct error *err)
{
    struct layer *from = spent->moves_down ? heir : spent;
    size_t blocks = 0;
    for (int64_t until = now_ms() + STEP_MS;
         batch->count < BATCH_STRETCHES && blocks < MOVED_BLOCKS && now_ms() <= until &&
         (spent->cursor = layer_next(from, spent->cursor)) != NO_STRETCH;) {
        struct stretch_bits *item = &batch->chosen[batch->count];
        struct bits hidden = {0};
        *item = (struct stretch_bits){spent->cursor, bits_all()};
        if (find_held(from, item->stretch, &item->bits, err) ||
            (from == spent && !bits_are_empty(&item->bits) &&
             map_load_durable(heir->map, item->stretch, &hidden, err)))
            return err->code;
        bits_subtract(&item->bits, &hidden);
        spent->cursor += keep_first(&item->bits, MOVED_BLOCKS - blocks);
        blocks += bits_count(&item->bits);
        batch->count += !bits_are_empty(&item->bits);
    }
    return 0;
}

static int copy_blocks(struct layer *from, struct layer *to, const struct stretch_bits *item,
                       uint8_t *data, struct error *err)
{
    struct block_sum sums[PIECE_BLOCKS];
    for (struct bits_run run = {0}; bits_next_run(&item->bits, &run);)
        for (size_t first = run.first, count; first < run.end; first += count) {
            uint64_t block = item->stretch * STRETCH_BLOCKS + first;
            count = min_u64(run.end - first, PIECE_BLOCKS);
            if (content_read(from->content, block, count, data, sums, err) ||
                content_write(to->content, block, count, data, sums, err))
                return err->code;
        }
    return 0;
}

static int move(struct layers *layers, struct layer *from, struct layer *to, struct batch *batch,
                struct error *err)
{
    uint8_t *data = malloc((size_t)PIECE_BLOCKS * SUM_BLOCK);
    int rc = data ? 0 : FAIL_MEMORY(err);
    for (size_t i = 0; !rc && i < batch->count; i++)
        rc = copy_blocks(from, to, &batch->chosen[i], data, err);
    free(data);
    if (rc) { /* Nobody reads these blocks there yet, and no prune would find what was written. */
        struct error ignored;
        free_room(layers, to, batch, &ignored);
    }
    layer_measure(layers, to);
    if (rc || content_sync(to->content, err) || edit_map(to, batch, true, err))
        return err->code;
    pause_reads(layers, from, batch);
    rc = edit_map(from, batch, false, err);
    pause_reads(layers, from, batch);
    return rc ? rc : free_room(layers, from, batch, err);
}

/* The layer has one child, which gets its parent. The dissolver then finds it to be garbage. */
static int unlink_empty(struct layers *layers, struct layer *empty, struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    graph_recount(layers);
    struct layer *child = empty->children == 1 && !empty->pins ? empty->heir : NULL;
    pthread_mutex_unlock(&layers->lock);
    if (!child)
        return FAIL(err, EAGAIN, "a deleted snapshot is still in use");
    struct layer_record record = child->record;
    record.parent = empty->record.parent;
    if (layer_rewrite(layers, child, &record, err))
        return err->code;
    pthread_mutex_lock(&layers->lock);
    child->parent = empty->parent;
    graph_changed(layers);
    pthread_mutex_unlock(&layers->lock);
    views_pause(layers, empty, 0, NO_STRETCH, true);
    return 0;
}

void spent_start_over(struct layer *spent)
{
    spent->is_pruned = spent->is_pruning = spent->is_merging = false;
    spent->cursor = 0;
}

static int merge(struct layers *layers, struct layer *spent, struct layer *heir,
                 struct batch *batch, struct error *err)
{
    struct layer *from = spent->moves_down ? heir : spent, *to = spent->moves_down ? spent : heir;
    if (choose_moved(spent, heir, batch, err) ||
        (batch->count && move(layers, from, to, batch, err)))
        return err->code;
    if (spent->cursor != NO_STRETCH)
        return 0;
    if (unlink_empty(layers, from, err))
        return err->code;
    spent_start_over(to);
    spent_start_over(from);
    if (from->parent)
        spent_start_over(from->parent);
    return 0;
}

int spent_take_step(struct layers *layers, struct layer *spent, struct layer *heir,
                    struct error *err)
{
    ASSERT_LOCKED(&layers->shaping);
    assert(id_is_none(&spent->record.snapshot) && !spent->is_record_stale && heir->parent == spent);
    struct batch *batch = malloc(sizeof *batch);
    int rc = batch ? layer_use(layers, spent, err) : FAIL_MEMORY(err);
    if (!rc) {
        batch->count = 0;
        if (!(rc = layer_use(layers, heir, err))) {
            if (!spent->is_broken && !heir->is_broken)
                rc = (spent->is_merging ? merge : prune)(layers, spent, heir, batch, err);
            if (rc == ENOSPC || rc == EDQUOT)
                prune_past_heir(layers, spent, heir, batch);
            layer_unuse(layers, heir);
        }
        layer_unuse(layers, spent);
    }
    free(batch);
    if (rc)
        spent_start_over(spent);
    return rc;
}
