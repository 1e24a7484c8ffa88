/* Heals a frozen layer in place, with blocks from another copy of the same snapshot. No layer above
 * the one that supplies a block has it, so those bytes are right for every view through it. */
#include "layer/internal.h"

/* As in chain_change.c: the layer takes all of a damaged stretch, as lost, to be mended in turn. */
static int cure_stretch(struct layers *layers, struct layer *layer, uint64_t stretch,
                        struct error *err)
{
    struct stretch_bits all = {stretch, bits_all()};
    if (layer->is_broken)
        return FAIL(err, EIO, "a layer of the snapshot is missing");
    if (content_clear(layer->content, stretch, &all.bits, true, err) ||
        content_sync(layer->content, err) || map_store(layer->map, &all, 1, true, err))
        return err->code;
    views_pause(layers, layer, stretch, stretch, false);
    return 0;
}

struct mending {
    struct layer_view *view;
    struct layer *unsynced;
};

static int finish_layer(struct mending *mending, struct error *err)
{
    struct layer *layer = mending->unsynced;
    mending->unsynced = NULL;
    if (!layer)
        return 0;
    layer_measure(mending->view->layers, layer);
    return content_sync(layer->content, err);
}

/* The caller holds `shaping`, so the view needs no entering. */
static int mend_block(struct mending *mending, uint64_t block, const uint8_t *data,
                      const struct block_sum *sum, struct error *err)
{
    uint8_t found[SUM_BLOCK];
    struct block_sum own;
    bool is_known;
    if (view_read(mending->view, block, 1, found, &own, err))
        return err->code;
    if (own.state != SUM_UNREADABLE || sum->state == SUM_UNREADABLE)
        return 0;
    struct layer *layer = view_owner(mending->view, block, &is_known);
    if ((!is_known && cure_stretch(mending->view->layers, layer, block / STRETCH_BLOCKS, err)) ||
        (layer != mending->unsynced && finish_layer(mending, err)))
        return err->code;
    mending->unsynced = layer;
    return layer ? content_write(layer->content, block, 1, data, sum, err) : 0;
}

int view_mend(struct layer_view *view, const struct block_batch *batch, struct error *err)
{
    struct mending mending = {.view = view};
    size_t done = 0;
    int rc = 0;
    pthread_mutex_lock(&view->layers->shaping);
    for (const struct run *run = batch->runs; !rc && run < batch->runs + batch->count; run++)
        for (uint64_t at = 0; !rc && !run->is_zero && at < run->length; at += SUM_BLOCK, done++)
            rc = mend_block(&mending, (run->offset + at) / SUM_BLOCK,
                            batch->data + done * SUM_BLOCK, batch->sums + done, err);
    if (!rc)
        rc = finish_layer(&mending, err);
    pthread_mutex_unlock(&view->layers->shaping);
    return rc;
}
