/* The room that deleting a snapshot would free. Its layer and the spent ones just beneath serve it
 * alone. With no child, they would all go. With one, they would lose the blocks that the next layer
 * that stays has replaced. With more, nothing would change. */
#include "layer/internal.h"

struct sharing {
    size_t own_depth;    /* How many layers serve the snapshot alone. */
    struct layer *hider; /* Pinned: that next layer, if there is one. */
    uint64_t room;
    struct id key;
};

static struct sharing find_sharing(struct layers *layers, struct layer *snapshot)
{
    struct sharing sharing = {0};
    graph_recount(layers);
    if (snapshot->children > 1 || snapshot->names > 1)
        return sharing;
    for (struct layer *own = snapshot; own && (own == snapshot || layer_is_spent(own));
         own = own->parent) {
        sharing.own_depth++;
        sharing.room += own->room;
    }
    struct layer *hider = snapshot->heir;
    while (hider && layer_is_spent(hider) && hider->heir)
        hider = hider->heir;
    if (!(sharing.hider = hider))
        return sharing;
    hider->pins++;
    uint64_t figures[] = {sharing.own_depth, sharing.room, hider->room, hider->flushes};
    struct id seed[] = {hider->record.serial, id_derive(figures, sizeof figures)};
    sharing.key = id_derive(seed, sizeof seed);
    return sharing;
}

/* `above` is a view of the hider. Blocks that a prune is about to free anyway are not counted. */
static uint64_t count_hidden(struct layer_view *above, const struct layer *snapshot,
                             size_t own_depth, uint64_t *stretch)
{
    struct bits hidden = {0}, held;
    size_t place = 0;
    uint64_t blocks = 0;
    while (place < above->depth && above->path[place] != snapshot)
        place++;
    if ((*stretch = view_next(above, place, *stretch)) == NO_STRETCH)
        return 0;
    for (size_t i = 0; i < place; i++)
        if (layer_holds(above->path[i], *stretch, &held))
            bits_unite(&hidden, &held);
    for (size_t end = min_u64(place + own_depth, above->depth);
         place < end && layer_holds(above->path[place], *stretch, &held); place++) {
        bits_intersect(&held, &hidden);
        bits_subtract(&hidden, &held);
        content_keep_filled(above->path[place]->content, *stretch, &held);
        blocks += bits_count(&held);
    }
    ++*stretch;
    return blocks;
}

static int measure(struct layers *layers, const struct id *volume, struct layer *snapshot,
                   uint64_t *bytes, struct error *err)
{
    struct layer_view *above;
    pthread_mutex_lock(&layers->lock);
    struct sharing sharing = find_sharing(layers, snapshot);
    bool is_known = !sharing.hider || id_equal(&sharing.key, &snapshot->usage_key);
    *bytes = sharing.hider ? snapshot->usage : sharing.room;
    if (sharing.hider && is_known)
        sharing.hider->pins--;
    pthread_mutex_unlock(&layers->lock);
    if (is_known)
        return 0;
    if (layer_view_open(layers, volume, sharing.hider, false, &above, err))
        return error_nonzero(err->code);
    *bytes = 0;
    for (uint64_t stretch = 0; stretch != NO_STRETCH && !sharing.hider->is_broken;) {
        view_enter(above);
        *bytes += SUM_BLOCK * count_hidden(above, snapshot, sharing.own_depth, &stretch);
        view_leave(above);
    }
    view_release(above);
    pthread_mutex_lock(&layers->lock);
    snapshot->usage = *bytes;
    snapshot->usage_key = sharing.key;
    pthread_mutex_unlock(&layers->lock);
    return 0;
}

int layers_usage(struct layers *layers, const struct id *volume, const struct id *snapshot,
                 uint64_t *bytes, struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    const struct tenant *tenant = graph_tenant(layers, volume);
    struct layer *layer =
        tenant && tenant_names(tenant, snapshot) ? graph_snapshot(layers, snapshot) : NULL;
    if (layer)
        layer->pins++;
    pthread_mutex_unlock(&layers->lock);
    *bytes = 0;
    if (!layer)
        return 0;
    int rc = measure(layers, volume, layer, bytes, err);
    layer_unpin(layers, layer);
    return rc;
}
