/* What each volume says of its snapshots. The server follows no plan of its own: the holder
 * proposes a manifest, decides by the label, and then has the copies settle on what the label says.
 */
#include "layer/internal.h"

#include <stdlib.h>

static struct tenant *find_tenant(struct layers *layers, const struct id *volume)
{
    ASSERT_LOCKED(&layers->shaping); /* That keeps the tenant from going. */
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume);
    pthread_mutex_unlock(&layers->lock);
    return tenant;
}

int tenant_ensure(struct layers *layers, const struct id *volume, struct tenant **out,
                  struct error *err)
{
    if ((*out = find_tenant(layers, volume)))
        return 0;
    struct file_path dir = layers_path(layers, "members", volume);
    struct layer_record record = {.serial = id_random()};
    bool unused;
    if (content_examine(dir.text, &record.salt, &unused, err) ||
        layer_record_save(layers, dir.text, &record, err))
        return error_nonzero(err->code);
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_add_tenant(layers, volume);
    if (tenant && (tenant->head = graph_add(layers, &record)))
        tenant->head->head_of = *out = tenant;
    else if (tenant)
        graph_remove_tenant(layers, tenant);
    pthread_mutex_unlock(&layers->lock);
    return *out ? 0 : FAIL_MEMORY(err);
}

int layers_adopt_head(struct layers *layers, const struct id *volume, struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume);
    pthread_mutex_unlock(&layers->lock);
    if (tenant)
        return 0;
    pthread_mutex_lock(&layers->shaping);
    int rc = tenant_ensure(layers, volume, &tenant, err);
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}

void tenant_unready(struct layers *layers, struct tenant *tenant)
{
    if (!id_is_none(&tenant->readied))
        file_remove_directory(layers_path(layers, "layers", &tenant->head->record.serial).text);
    tenant->readied = (struct id){0};
}

/* Takes over both manifests if it succeeds. Either may be one that the tenant has. */
static int replace_manifests(struct layers *layers, struct tenant *tenant,
                             struct stored_manifest *settled, struct stored_manifest *proposed,
                             struct error *err)
{
    if (manifests_save(layers, &tenant->volume, settled, proposed, err))
        return error_nonzero(err->code);
    pthread_mutex_lock(&layers->lock);
    if (tenant->settled != settled)
        free(tenant->settled);
    if (tenant->proposed != settled)
        free(tenant->proposed);
    tenant->settled = settled;
    tenant->proposed = proposed;
    tenant->has_lost_manifests = false;
    graph_changed(layers);
    pthread_mutex_unlock(&layers->lock);
    return 0;
}

static bool has_digest(const struct stored_manifest *manifest, const struct id *digest)
{
    return manifest && id_equal(&manifest->digest, digest);
}

int layers_propose(struct layers *layers, const struct id *volume, const uint8_t *bytes,
                   size_t size, bool force, struct error *err)
{
    struct stored_manifest *manifest;
    struct tenant *tenant;
    if (stored_manifest_new(bytes, size, &manifest, err))
        return error_nonzero(err->code);
    if (!force) /* Not under `shaping`, which a take of another volume may need. */
        views_await_readers(layers, volume, manifest, err);
    pthread_mutex_lock(&layers->shaping);
    int rc = force ? 0 : views_check_readers(layers, volume, manifest, err);
    if (!rc && !(rc = tenant_ensure(layers, volume, &tenant, err)))
        rc = replace_manifests(layers, tenant, tenant->settled, manifest, err);
    pthread_mutex_unlock(&layers->shaping);
    if (rc)
        free(manifest);
    return rc;
}

static int settle(struct layers *layers, struct tenant *tenant, const struct id *digest,
                  bool drops_draft, struct error *err)
{
    struct stored_manifest *kept = has_digest(tenant->settled, digest)    ? tenant->settled
                                   : has_digest(tenant->proposed, digest) ? tenant->proposed
                                                                          : NULL;
    if (!kept && !id_is_none(digest))
        return FAIL(err, EINVAL, "this copy does not have that list of snapshots");
    /* A draft would keep the room of a deleted snapshot, which no sender will start from again. */
    const struct layer *base = tenant->draft ? tenant->draft->parent : NULL;
    drops_draft |= base && tenant_names(tenant, &base->record.snapshot) &&
                   !stored_manifest_names(kept, &base->record.snapshot);
    tenant_unready(layers, tenant);
    if ((tenant->proposed || tenant->settled != kept || tenant->has_lost_manifests) &&
        replace_manifests(layers, tenant, kept, NULL, err))
        return err->code;
    pthread_mutex_lock(&layers->lock);
    graph_stop_awaiting(layers, tenant);
    if (drops_draft)
        graph_abandon_draft(layers, tenant);
    pthread_mutex_unlock(&layers->lock);
    return 0;
}

int layers_settle(struct layers *layers, const struct id *volume, const struct id *digest,
                  bool drops_draft, struct error *err)
{
    pthread_mutex_lock(&layers->shaping);
    struct tenant *tenant = find_tenant(layers, volume);
    int rc = tenant               ? settle(layers, tenant, digest, drops_draft, err)
             : id_is_none(digest) ? 0
                                  : FAIL(err, EINVAL, "this copy has no list of snapshots");
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}

int layers_read_manifest(struct layers *layers, const struct id *volume, const struct id *digest,
                         uint8_t bytes[MANIFEST_MAX_SIZE], size_t *size, struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    const struct tenant *tenant = graph_tenant(layers, volume);
    const struct stored_manifest *manifest = !tenant                               ? NULL
                                             : has_digest(tenant->settled, digest) ? tenant->settled
                                             : has_digest(tenant->proposed, digest)
                                                 ? tenant->proposed
                                                 : NULL;
    if (manifest)
        memcpy(bytes, manifest->bytes, *size = manifest->size);
    pthread_mutex_unlock(&layers->lock);
    return manifest ? 0 : FAIL(err, EINVAL, "this copy does not have that list of snapshots");
}

/* A nameless layer with one child is about to be spent, so it is no anchor. */
static const struct layer *nearest_anchor(const struct layer *layer)
{
    while (layer && !(layer_is_frozen(layer) && !id_is_none(&layer->record.snapshot) &&
                      (layer->is_named || layer->children > 1 || layer_awaits_relatives(layer))))
        layer = layer->parent;
    return layer;
}

static struct id id_of(const struct layer *anchor)
{
    return anchor ? anchor->record.snapshot : (struct id){0};
}

struct description {
    struct layers *layers;
    const struct tenant *tenant;
    struct copy_layers *state;
    size_t chain_start;
    const struct layer *expected; /* The next layer, if the visit goes on down the same chain. */
};

/* Each chain is visited from its top, and ends on one that was visited before. */
static void reverse_chain(struct description *description)
{
    struct anchor *anchors = description->state->anchors;
    for (size_t low = description->chain_start, high = description->state->count; low + 1 < high;) {
        struct anchor swapped = anchors[low];
        anchors[low++] = anchors[--high];
        anchors[high] = swapped;
    }
    description->chain_start = description->state->count;
}

static void add_anchor(void *context, struct layer *layer)
{
    struct description *description = context;
    struct copy_layers *state = description->state;
    if (layer != description->expected)
        reverse_chain(description);
    description->expected = layer->parent;
    if (nearest_anchor(layer) != layer || !graph_is_whole(description->layers, layer) ||
        state->count == MAX_ANCHORS)
        return;
    state->anchors[state->count++] =
        (struct anchor){id_of(layer), id_of(nearest_anchor(layer->parent)),
                        !tenant_names(description->tenant, &layer->record.snapshot) &&
                            (layer->is_named || layer_awaits_relatives(layer))};
}

/* A nameless fork may join only the volume's own branches, which a rollback has left. It is shared
 * if the last visit missed one of its children. */
static void find_shared_forks(const struct description *description)
{
    struct layers *layers = description->layers;
    const struct copy_layers *state = description->state;
    EACH_LAYER (child, layers) {
        const struct layer *fork = child->parent;
        if (!fork || fork->is_named || fork->mark != layers->mark || child->mark == layers->mark ||
            !child->is_needed)
            continue;
        for (size_t i = 0; i < state->count; i++)
            state->anchors[i].is_shared |= id_equal(&state->anchors[i].id, &fork->record.snapshot);
    }
}

int layers_describe(struct layers *layers, const struct id *volume, struct copy_layers *state,
                    struct error *err)
{
    *state = (struct copy_layers){0};
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume);
    if (tenant &&
        (state->anchors = malloc(min_u64(layers->count, MAX_ANCHORS) * sizeof(struct anchor)))) {
        struct description description = {layers, tenant, state, .expected = NULL};
        graph_visit(layers, tenant, add_anchor, &description);
        reverse_chain(&description);
        find_shared_forks(&description);
        state->settled = tenant->settled ? tenant->settled->digest : (struct id){0};
        state->proposed = tenant->proposed ? tenant->proposed->digest : (struct id){0};
        state->base = id_of(nearest_anchor(tenant->head));
        state->rollback = tenant->head->record.rollback;
        state->is_broken = !graph_is_whole(layers, tenant->head);
    }
    pthread_mutex_unlock(&layers->lock);
    return !tenant || state->anchors ? 0 : FAIL_MEMORY(err);
}
