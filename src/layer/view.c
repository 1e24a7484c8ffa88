/* Opens and closes views, and holds their reads back while the layers beneath them change. */
#include "layer/internal.h"

#include <stdio.h>
#include <stdlib.h>

/* The caller holds `watching`, so no layer can leave the path before the view is listed. */
static int take_path(struct layer_view *view, struct error *err)
{
    struct layers *layers = view->layers;
    pthread_mutex_lock(&layers->lock);
    struct layer *first = view->skips_top ? view->top->parent : view->top;
    size_t depth = 0;
    for (const struct layer *layer = first; layer; layer = layer->parent)
        depth++;
    view->path = depth < MAX_DEPTH ? calloc(depth + 1, sizeof(struct layer *)) : NULL;
    for (struct layer *layer = first; view->path && layer; layer = layer->parent) {
        layer->users++;
        view->path[view->depth++] = layer;
    }
    pthread_mutex_unlock(&layers->lock);
    return view->path ? 0 : FAIL(err, ENOMEM, "out of memory, or over %d layers", MAX_DEPTH);
}

int layer_view_open(struct layers *layers, const struct id *volume, struct layer *top,
                    bool skips_top, struct layer_view **out, struct error *err)
{
    struct layer_view *view = calloc(1, sizeof *view);
    if (!view) {
        layer_unpin(layers, top);
        return FAIL_MEMORY(err);
    }
    *view = (struct layer_view){
        .layers = layers, .volume = *volume, .top = top, .skips_top = skips_top, .visitors = 1};
    pthread_mutex_init(&view->gate, NULL);
    pthread_cond_init(&view->changed, NULL);
    if (skips_top)
        view->owners = calloc(OWNER_SLOTS, sizeof(struct owners *));
    pthread_mutex_lock(&layers->watching);
    list_append(&layers->views, &view->node);
    int rc = take_path(view, err);
    pthread_mutex_unlock(&layers->watching);
    for (size_t i = 0; !rc && i < view->depth; i++)
        rc = layer_open(layers, view->path[i], err);
    view_leave(view);
    if (rc)
        view_release(view);
    else
        *out = view;
    return rc;
}

void view_release(struct layer_view *view)
{
    if (!view)
        return;
    struct layers *layers = view->layers;
    pthread_mutex_lock(&layers->watching);
    list_remove(&view->node);
    pthread_mutex_unlock(&layers->watching);
    view_forget_owners(view, 0, NO_STRETCH);
    for (size_t i = 0; i < view->depth; i++)
        layer_unuse(layers, view->path[i]);
    layer_unpin(layers, view->top);
    free(view->owners);
    free(view->path);
    free(view);
}

/* An export reads a snapshot that has lost its name, on several connections. */
static bool has_reader(struct layers *layers, const struct id *volume, const struct layer *layer)
{
    LIST_EACH (node, &layers->views) {
        const struct layer_view *view = CONTAINER_OF(node, struct layer_view, node);
        if (view->is_readers && view->top == layer && id_equal(&view->volume, volume))
            return true;
    }
    return false;
}

int layers_view(struct layers *layers, const struct id *volume, unsigned flags,
                const struct id *snapshot, bool is_holder, struct layer_view **view,
                struct error *err)
{
    pthread_mutex_lock(&layers->watching);
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume);
    struct layer *top = !tenant                  ? NULL
                        : flags & LAYER_OF_HEAD  ? tenant->head
                        : flags & LAYER_OF_DRAFT ? tenant->draft
                                                 : graph_snapshot(layers, snapshot);
    if (top && flags & LAYER_OF_DRAFT && !id_equal(&top->record.snapshot, snapshot))
        top = NULL;
    bool has_restarted = top && top->awaits_beginning;
    if (has_restarted)
        top = NULL;
    if (top && !is_holder && !tenant_names(tenant, snapshot) && !has_reader(layers, volume, top))
        top = NULL;
    if (top && !top->pins++ && !top->is_needed)
        graph_changed(layers);
    pthread_mutex_unlock(&layers->lock);
    pthread_mutex_unlock(&layers->watching);
    if (has_restarted)
        return FAIL(err, EINVAL, "the server restarted while it received the snapshot; try again");
    if (!top)
        return FAIL(err, EINVAL, "this copy does not have the snapshot");
    return layer_view_open(layers, volume, top, false, view, err);
}

void view_note_reader(struct layer_view *view, const char *who)
{
    view->heard_at = now_ms();
    if (view->is_readers && (!*who || strcmp(who, view->reader) == 0))
        return;
    pthread_mutex_lock(&view->layers->watching);
    snprintf(view->reader, sizeof view->reader, "%s", who); /* A fork changes its pid. */
    if (!view->is_readers)
        view->owners = calloc(OWNER_SLOTS, sizeof(struct owners *));
    view->is_readers = true;
    pthread_mutex_unlock(&view->layers->watching);
}

/* A reader has several connections, and is named once. */
static void name_reader(const char *reader, struct error *err)
{
    if (!err->code)
        error_set(err, EBUSY, "it is being read by %s", reader);
    else if (!strstr(err->text, reader))
        error_set(err, EBUSY, "%s and %s", err->text, reader);
}

int views_check_readers(struct layers *layers, const struct id *volume,
                        const struct stored_manifest *kept, struct error *err)
{
    err->code = 0;
    pthread_mutex_lock(&layers->watching);
    pthread_mutex_lock(&layers->lock);
    const struct tenant *tenant = graph_tenant(layers, volume);
    LIST_EACH (node, &layers->views) {
        const struct layer_view *view = CONTAINER_OF(node, struct layer_view, node);
        const struct id *snapshot = &view->top->record.snapshot;
        if (tenant && *view->reader && id_equal(&view->volume, volume) &&
            now_ms() - view->heard_at < layers->options.lease_ms &&
            tenant_names(tenant, snapshot) && !stored_manifest_names(kept, snapshot))
            name_reader(view->reader, err);
    }
    pthread_mutex_unlock(&layers->lock);
    pthread_mutex_unlock(&layers->watching);
    return err->code;
}

int views_await_readers(struct layers *layers, const struct id *volume,
                        const struct stored_manifest *kept, struct error *err)
{
    enum { HANG_UP_MS = 200, POLL_MS = 10 };
    int64_t until = now_ms() + HANG_UP_MS;
    while (views_check_readers(layers, volume, kept, err) && now_ms() < until)
        sleep_ms(POLL_MS);
    return err->code;
}

int layers_check_unread(struct layers *layers, const struct id *volume, struct error *err)
{
    return views_await_readers(layers, volume, NULL, err);
}

static void pause_view(struct layer_view *view, size_t place, uint64_t first_stretch,
                       uint64_t last_stretch, bool is_leaving)
{
    struct layer *layer = view->path[place];
    pthread_mutex_lock(&view->gate);
    view->is_closed = true;
    while (view->visitors)
        pthread_cond_wait(&view->changed, &view->gate);
    view_forget_owners(view, first_stretch, last_stretch);
    if (is_leaving)
        memmove(view->path + place, view->path + place + 1,
                (--view->depth - place) * sizeof(struct layer *));
    view->is_closed = false;
    pthread_cond_broadcast(&view->changed);
    pthread_mutex_unlock(&view->gate);
    if (is_leaving)
        layer_unuse(view->layers, layer);
}

void views_pause(struct layers *layers, struct layer *layer, uint64_t first_stretch,
                 uint64_t last_stretch, bool is_leaving)
{
    ASSERT_LOCKED(&layers->shaping);
    assert(!is_leaving || (!first_stretch && last_stretch == NO_STRETCH));
    pthread_mutex_lock(&layers->watching);
    LIST_EACH (node, &layers->views) {
        struct layer_view *view = CONTAINER_OF(node, struct layer_view, node);
        size_t place = 0;
        while (place < view->depth && view->path[place] != layer)
            place++;
        if (place < view->depth)
            pause_view(view, place, first_stretch, last_stretch, is_leaving);
    }
    pthread_mutex_unlock(&layers->watching);
}
