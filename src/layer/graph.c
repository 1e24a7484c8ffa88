/* Which layers there are, in memory, and which of them are needed. Nothing is counted by the way:
 * after a change, graph_recount works it all out again from the names, heads, drafts and pins. */
#include "layer/internal.h"

#include <stdlib.h>

void graph_changed(struct layers *layers)
{
    ASSERT_LOCKED(&layers->lock);
    layers->is_counted = false;
    routine_wake(&layers->dissolver);
}

struct layer *graph_add(struct layers *layers, const struct layer_record *record)
{
    if (layers->count == layers->capacity) {
        size_t capacity = 2 * layers->capacity + 16;
        struct layer **larger = realloc(layers->by_snapshot, capacity * sizeof(struct layer *));
        if (!larger)
            return NULL;
        layers->by_snapshot = larger;
        layers->capacity = capacity;
    }
    struct layer *layer = calloc(1, sizeof *layer);
    if (!layer)
        return NULL;
    layer->record = *record;
    layer->arrived_at = layer->used_at = now_ms();
    pthread_mutex_init(&layer->opening, NULL);
    pthread_mutex_init(&layer->editing, NULL);
    list_append(&layers->all, &layer->node);
    layers->count++;
    graph_changed(layers);
    return layer;
}

void graph_remove(struct layers *layers, struct layer *layer)
{
    assert(!layer->users && !layer->pins && !layer->content && !layer->map);
    EACH_LAYER (other, layers) {
        if (other->parent != layer)
            continue;
        other->parent = NULL; /* Nothing needs that one either. */
        other->is_broken = true;
    }
    list_remove(&layer->node);
    layers->count--;
    layers->room -= layer->room;
    free(layer);
    graph_changed(layers);
}

struct tenant *graph_add_tenant(struct layers *layers, const struct id *volume)
{
    struct tenant *tenant = calloc(1, sizeof *tenant);
    if (!tenant)
        return NULL;
    tenant->volume = *volume;
    list_append(&layers->tenants, &tenant->node);
    return tenant;
}

void graph_abandon_draft(struct layers *layers, struct tenant *tenant)
{
    if (tenant->draft)
        tenant->draft->is_abandoned = true;
    tenant->draft = NULL;
    graph_changed(layers);
}

void graph_stop_awaiting(struct layers *layers, const struct tenant *tenant)
{
    EACH_LAYER (layer, layers)
        if (layer->awaited_by == tenant)
            layer->awaited_by = NULL;
    graph_changed(layers);
}

void graph_remove_tenant(struct layers *layers, struct tenant *tenant)
{
    graph_abandon_draft(layers, tenant);
    graph_stop_awaiting(layers, tenant);
    if (tenant->head) {
        tenant->head->head_of = NULL;
        tenant->head->is_gone = true;
    }
    list_remove(&tenant->node);
    free(tenant->settled);
    free(tenant->proposed);
    free(tenant);
    graph_changed(layers);
}

struct tenant *graph_tenant(struct layers *layers, const struct id *volume)
{
    ASSERT_LOCKED(&layers->lock);
    LIST_EACH (node, &layers->tenants) {
        struct tenant *tenant = CONTAINER_OF(node, struct tenant, node);
        if (id_equal(&tenant->volume, volume))
            return tenant;
    }
    return NULL;
}

bool tenant_names(const struct tenant *tenant, const struct id *snapshot)
{
    return stored_manifest_names(tenant->settled, snapshot) ||
           stored_manifest_names(tenant->proposed, snapshot);
}

bool graph_is_whole(const struct layers *layers, const struct layer *layer)
{
    for (; layers->has_broken && layer; layer = layer->parent)
        if (layer->is_broken)
            return false;
    return true;
}

/* Of two layers with one id, the first is broken, or the second would not have been received. */
static struct layer *find_snapshot(const struct layers *layers, const struct id *snapshot)
{
    size_t low = 0, high = layers->snapshot_count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (memcmp(&layers->by_snapshot[middle]->record.snapshot, snapshot, ID_SIZE) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    struct layer *found = NULL;
    for (; low < layers->snapshot_count &&
           id_equal(&layers->by_snapshot[low]->record.snapshot, snapshot);
         low++)
        if (!found || !graph_is_whole(layers, found))
            found = layers->by_snapshot[low];
    return found;
}

struct layer *graph_snapshot(struct layers *layers, const struct id *snapshot)
{
    graph_recount(layers);
    struct layer *layer = find_snapshot(layers, snapshot);
    return layer && graph_is_whole(layers, layer) ? layer : NULL;
}

static int compare_snapshots(const void *a, const void *b)
{
    const struct layer_record *first = &(*(struct layer *const *)a)->record,
                              *second = &(*(struct layer *const *)b)->record;
    int order = memcmp(&first->snapshot, &second->snapshot, ID_SIZE);
    return order ? order : memcmp(&first->serial, &second->serial, ID_SIZE);
}

static void need(struct layers *layers, struct layer *layer)
{
    for (; layer && !layer->is_needed; layer = layer->parent) {
        layer->is_needed = true;
        layers->has_trouble |= layer->is_broken;
        if (layer->parent) {
            layer->parent->children++;
            layer->parent->heir = layer;
        }
    }
}

static void need_named(struct layers *layers, const struct tenant *tenant,
                       const struct stored_manifest *manifest)
{
    for (size_t i = 0; manifest && i < manifest->count; i++) {
        struct layer *layer = find_snapshot(layers, &manifest->ids[i]);
        layers->has_trouble |= !layer && manifest == tenant->settled;
        if (!layer)
            continue;
        layer->is_named = true;
        layer->names += manifest == tenant->settled;
        need(layers, layer);
    }
}

/* While a record or a manifest is lost, a layer that seems to be nobody's may not be. */
static void keep_strays_back(struct layers *layers)
{
    EACH_LAYER (layer, layers) {
        layer->was_stray &= layers->has_trouble && !layer->is_named;
        for (struct layer *kept = layer->was_stray ? layer : NULL; kept && !kept->is_kept_back;
             kept = kept->parent)
            kept->is_kept_back = true;
    }
}

void graph_recount(struct layers *layers)
{
    ASSERT_LOCKED(&layers->lock);
    if (layers->is_counted)
        return;
    layers->is_counted = true;
    layers->has_broken = layers->has_trouble = false;
    layers->snapshot_count = 0;
    EACH_LAYER (layer, layers) {
        layer->is_named = layer->is_needed = layer->is_kept_back = false;
        layer->children = layer->names = 0;
        layer->heir = NULL;
        layers->has_broken |= layer->is_broken;
        if (layer_is_frozen(layer) && !id_is_none(&layer->record.snapshot))
            layers->by_snapshot[layers->snapshot_count++] = layer;
    }
    if (layers->snapshot_count)
        qsort(layers->by_snapshot, layers->snapshot_count, sizeof(struct layer *),
              compare_snapshots);
    LIST_EACH (node, &layers->tenants) {
        const struct tenant *tenant = CONTAINER_OF(node, struct tenant, node);
        layers->has_trouble |= tenant->has_lost_manifests;
        need(layers, tenant->head);
        need(layers, tenant->draft);
        need_named(layers, tenant, tenant->settled);
        need_named(layers, tenant, tenant->proposed);
    }
    EACH_LAYER (layer, layers)
        if (layer->pins || layer->awaited_by)
            need(layers, layer);
    keep_strays_back(layers);
}

static void visit_from(struct layers *layers, struct layer *layer,
                       void (*visit)(void *context, struct layer *layer), void *context)
{
    for (; layer && layer->mark != layers->mark; layer = layer->parent) {
        layer->mark = layers->mark;
        visit(context, layer);
    }
}

void graph_visit(struct layers *layers, struct tenant *tenant,
                 void (*visit)(void *context, struct layer *layer), void *context)
{
    const struct stored_manifest *manifests[] = {tenant->settled, tenant->proposed};
    graph_recount(layers);
    layers->mark++;
    visit_from(layers, tenant->head, visit, context);
    for (size_t m = 0; m < COUNT_OF(manifests); m++)
        for (size_t i = 0; manifests[m] && i < manifests[m]->count; i++)
            visit_from(layers, find_snapshot(layers, &manifests[m]->ids[i]), visit, context);
}
