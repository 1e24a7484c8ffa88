/* One layer's files, which are open only while something uses it, and a moment longer. */
#include "layer/internal.h"

static int open_files(struct layers *layers, struct layer *layer, struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    struct layer_record record = layer->record;
    struct file_path dir = layer_dir(layers, layer);
    if (!layer->has_open_files)
        routine_wake(&layers->dissolver); /* It is to close them again. */
    layer->has_open_files = true;
    pthread_mutex_unlock(&layers->lock);
    layer->is_mapless = !record.has_map;
    int rc = layer->content ? 0 : content_open(dir.text, record.salt, &layer->content, err);
    if (!rc && record.has_map && !layer->map)
        rc = map_open(dir.text, record_map_salt(&record), &layer->map, err);
    return rc;
}

int layer_open(struct layers *layers, struct layer *layer, struct error *err)
{
    pthread_mutex_lock(&layer->opening);
    bool is_open = layer->content && (layer->map || layer->is_mapless);
    int rc = layer->is_broken || is_open ? 0 : open_files(layers, layer, err);
    if (rc == EBADMSG) {
        log_line(layers->options.log, "%s; the snapshots that need it must be sent again",
                 err->text);
        pthread_mutex_lock(&layers->lock);
        layer->is_broken = true;
        graph_changed(layers);
        pthread_mutex_unlock(&layers->lock);
        rc = 0;
    }
    pthread_mutex_unlock(&layer->opening);
    return rc;
}

int layer_use(struct layers *layers, struct layer *layer, struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    layer->users++;
    pthread_mutex_unlock(&layers->lock);
    int rc = layer_open(layers, layer, err);
    if (rc)
        layer_unuse(layers, layer);
    return rc;
}

void layer_unuse(struct layers *layers, struct layer *layer)
{
    pthread_mutex_lock(&layers->lock);
    assert(layer->users);
    layer->users--;
    layer->used_at = now_ms();
    pthread_mutex_unlock(&layers->lock);
}

void layer_unpin(struct layers *layers, struct layer *layer)
{
    pthread_mutex_lock(&layers->lock);
    assert(layer->pins);
    graph_recount(layers);
    if (!--layer->pins && !layer->is_named && !layer->head_of &&
        (!layer_is_draft(layer) || layer->is_abandoned))
        graph_changed(layers);
    pthread_mutex_unlock(&layers->lock);
}

void layer_close_if_unused(struct layers *layers, struct layer *layer)
{
    pthread_mutex_lock(&layer->opening);
    pthread_mutex_lock(&layers->lock);
    struct content *content = layer->users ? NULL : layer->content;
    struct map *map = layer->users ? NULL : layer->map;
    if (!layer->users) {
        layer->content = NULL;
        layer->map = NULL;
        layer->is_resumed = layer->has_open_files = false;
    }
    pthread_mutex_unlock(&layers->lock);
    content_close(content);
    map_close(map);
    pthread_mutex_unlock(&layer->opening);
}

void layer_measure(struct layers *layers, struct layer *layer)
{
    pthread_mutex_lock(&layers->lock);
    struct file_path dir = layer_dir(layers, layer);
    pthread_mutex_unlock(&layers->lock);
    uint64_t room = content_measure(dir.text);
    layers->room += room - atomic_exchange(&layer->room, room);
}

int layer_rewrite(struct layers *layers, struct layer *layer, const struct layer_record *record,
                  struct error *err)
{
    ASSERT_LOCKED(&layers->shaping);
    int rc = layer_record_save(layers, layer_dir(layers, layer).text, record, err);
    pthread_mutex_lock(&layers->lock);
    if (!rc)
        layer->record = *record;
    layer->is_record_stale = rc; /* The disk may have either. */
    graph_changed(layers);
    pthread_mutex_unlock(&layers->lock);
    return rc;
}

bool layer_holds(struct layer *layer, uint64_t stretch, struct bits *bits)
{
    struct error ignored;
    if (layer->is_broken)
        return false;
    if (layer->map)
        return !map_load(layer->map, stretch, bits, &ignored);
    *bits = bits_all();
    return true;
}

uint64_t layer_next(struct layer *layer, uint64_t stretch)
{
    if (stretch >= MAX_STRETCHES)
        return NO_STRETCH;
    if (layer->is_broken)
        return stretch;
    return layer->map ? map_next(layer->map, stretch) : content_next(layer->content, stretch);
}
