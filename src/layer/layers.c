/* Finds a server's layers and manifests at its start, and lets go of a volume's. */
#include "layer/internal.h"

#include <dirent.h>
#include <stdlib.h>
#include <unistd.h>

/* A layer whose record is lost keeps its place, so that reads through it fail. */
static int add_layer(struct layers *layers, const char *dir, const struct id *serial,
                     struct layer **out, struct error *err)
{
    struct layer_record record;
    int rc = layer_record_load(dir, &record, err);
    if (!rc && serial && !id_equal(serial, &record.serial))
        rc = ENOENT; /* It was readied for a cut that never came. */
    if (rc && rc != ENOENT && rc != ENOTDIR && rc != EBADMSG)
        return rc;
    /* A killed server may have left a record that a power cut would still take back. */
    bool is_unsynced = !rc && file_sync_parent(file_path_of("%s/jbod.layer", dir).text, err);
    layers->is_halted |= is_unsynced;
    if (rc == EBADMSG || is_unsynced)
        log_line(layers->options.log, "%s", err->text);
    if (rc)
        record = (struct layer_record){.serial = serial ? *serial : id_random()};
    if (!(*out = graph_add(layers, &record)))
        return FAIL_MEMORY(err);
    (*out)->is_broken = rc || !content_exists(dir) ||
                        (record.has_map && access(file_path_of("%s/jbod.map", dir).text, F_OK));
    return 0;
}

static bool is_layered(struct layers *layers, const struct id *volume, const char *dir)
{
    return !access(file_path_of("%s/jbod.layer", dir).text, F_OK) ||
           !access(file_path_of("%s/jbod.map", dir).text, F_OK) ||
           !access(layers_path(layers, "manifests", volume).text, F_OK);
}

static int load_tenant(struct layers *layers, const struct id *volume, struct error *err)
{
    struct file_path dir = layers_path(layers, "members", volume);
    if (!is_layered(layers, volume, dir.text))
        return 0;
    struct tenant *tenant = graph_add_tenant(layers, volume);
    int rc = tenant ? add_layer(layers, dir.text, NULL, &tenant->head, err) : FAIL_MEMORY(err);
    if (rc)
        return rc;
    tenant->head->head_of = tenant;
    rc = manifests_load(layers, tenant, err);
    if (rc == EBADMSG)
        log_line(layers->options.log, "%s", err->text);
    tenant->has_lost_manifests = rc == EBADMSG || (rc == ENOENT && tenant->head->record.has_map);
    return rc == ENOENT || rc == EBADMSG ? 0 : rc;
}

static int load_frozen(struct layers *layers, const char *path, const struct id *serial,
                       struct error *err)
{
    struct layer *layer;
    LIST_EACH (node, &layers->tenants)
        if (serial &&
            id_equal(&CONTAINER_OF(node, struct tenant, node)->head->record.serial, serial)) {
            file_remove_directory(path); /* As above. */
            return 0;
        }
    int rc = serial ? add_layer(layers, path, serial, &layer, err) : 0;
    if (!rc && serial) {
        uint64_t room = content_measure(path);
        layer->room = room;
        layers->room += room;
    }
    return rc;
}

static int remove_if_orphaned(struct layers *layers, const char *path, const struct id *volume,
                              struct error *err)
{
    /* If a power cut brought it back, a new member of that volume would seem to have lost layers.
     */
    if ((!volume || !graph_tenant(layers, volume)) && !unlink(path) && file_sync_parent(path, err))
        log_line(layers->options.log, "%s", err->text);
    return 0;
}

/* `id` is NULL for a name that is no id. */
static int visit_folder(struct layers *layers, const char *folder,
                        int (*visit)(struct layers *layers, const char *path, const struct id *id,
                                     struct error *err),
                        struct error *err)
{
    struct file_path dir = file_path_of("%s/%s", layers->options.dir, folder);
    DIR *listing = opendir(dir.text);
    if (!listing)
        return FAIL_ERRNO(err, "cannot read directory %s", dir.text);
    int rc = 0;
    for (const struct dirent *item; !rc && (errno = 0, item = readdir(listing));) {
        struct id id;
        if (*item->d_name != '.')
            rc = visit(layers, file_path_of("%s/%s", dir.text, item->d_name).text,
                       id_parse(item->d_name, &id) ? &id : NULL, err);
    }
    if (!rc && errno)
        rc = FAIL_ERRNO(err, "cannot read directory %s", dir.text);
    closedir(listing);
    return rc;
}

static int compare_serials(const void *a, const void *b)
{
    return memcmp(&(*(struct layer *const *)a)->record.serial,
                  &(*(struct layer *const *)b)->record.serial, ID_SIZE);
}

/* A parent that is missing is stood in for by a broken layer. */
static int link_parents(struct layers *layers, struct error *err)
{
    size_t count = 0;
    struct layer **sorted = calloc(layers->count + 1, sizeof(struct layer *)), wanted,
                 *key = &wanted;
    if (!sorted)
        return FAIL_MEMORY(err);
    EACH_LAYER (layer, layers)
        if (layer_is_frozen(layer))
            sorted[count++] = layer;
    qsort(sorted, count, sizeof(struct layer *), compare_serials);
    int rc = 0;
    EACH_LAYER (layer, layers) {
        wanted.record = (struct layer_record){.serial = layer->record.parent};
        if (rc || id_is_none(&wanted.record.serial))
            continue;
        struct layer **found =
            bsearch(&key, sorted, count, sizeof(struct layer *), compare_serials);
        if (!(layer->parent = found ? *found : graph_add(layers, &wanted.record)))
            rc = FAIL_MEMORY(err);
        else if (!found)
            layer->parent->is_broken = layer->parent->is_gone = true;
    }
    free(sorted);
    return rc;
}

static void find_drafts(struct layers *layers)
{
    EACH_LAYER (layer, layers) {
        struct tenant *tenant = graph_tenant(layers, &layer->record.receiver);
        layer->awaits_beginning = layer_is_draft(layer);
        if (tenant && !tenant->draft)
            tenant->draft = layer;
        else
            layer->is_abandoned = layer_is_draft(layer);
    }
}

/* A spent layer has lost what its one heir hides. With two, files have been restored by hand, and
 * one of the two would read wrong data. */
static void judge_layers(struct layers *layers)
{
    graph_changed(layers);
    graph_recount(layers);
    EACH_LAYER (layer, layers) {
        if (layer_is_spent(layer) && layer->children > 1)
            layer->is_broken = true;
        if (layer->is_broken && layer->is_needed)
            log_line(layers->options.log, "the layer in %s is missing or damaged",
                     layer_dir(layers, layer).text);
        layer->was_stray = !layer->is_needed && !layer_is_draft(layer);
    }
    graph_changed(layers);
}

static int load(struct layers *layers, const struct id *volumes, size_t count, struct error *err)
{
    for (size_t i = 0; i < count; i++)
        if (load_tenant(layers, &volumes[i], err))
            return err->code;
    if (visit_folder(layers, "layers", load_frozen, err) || link_parents(layers, err) ||
        visit_folder(layers, "manifests", remove_if_orphaned, err))
        return err->code;
    find_drafts(layers);
    judge_layers(layers);
    return 0;
}

int layers_open(const struct layers_options *options, const struct id *volumes, size_t count,
                struct layers **out, struct error *err)
{
    struct layers *layers = calloc(1, sizeof *layers);
    if (!layers)
        return FAIL_MEMORY(err);
    layers->options = *options;
    pthread_mutex_init(&layers->shaping, NULL);
    pthread_mutex_init(&layers->watching, NULL);
    pthread_mutex_init(&layers->lock, NULL);
    list_init(&layers->views);
    list_init(&layers->all);
    list_init(&layers->tenants);
    routine_init(&layers->dissolver, layers_dissolve, layers);
    pthread_mutex_lock(&layers->lock); /* Nobody else has them yet. */
    int rc = load(layers, volumes, count, err);
    pthread_mutex_unlock(&layers->lock);
    if (rc || (rc = routine_start(&layers->dissolver, err)))
        layers_close(layers);
    else
        *out = layers;
    return rc;
}

void layers_close(struct layers *layers)
{
    if (!layers)
        return;
    routine_stop(&layers->dissolver);
    assert(list_is_empty(&layers->views));
    for (struct list *node = layers->tenants.next, *next; node != &layers->tenants; node = next) {
        struct tenant *tenant = CONTAINER_OF(node, struct tenant, node);
        next = node->next;
        free(tenant->settled);
        free(tenant->proposed);
        free(tenant);
    }
    for (struct list *node = layers->all.next, *next; node != &layers->all; node = next) {
        struct layer *layer = CONTAINER_OF(node, struct layer, node);
        next = node->next;
        layer_close_if_unused(layers, layer);
        free(layer);
    }
    free(layers->by_snapshot);
    free(layers);
}

uint64_t layers_room(struct layers *layers)
{
    return layers->room;
}

static void add_room(void *room, struct layer *layer)
{
    *(uint64_t *)room += layer->room;
}

uint64_t layers_room_of(struct layers *layers, const struct id *volume)
{
    uint64_t room = 0;
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume);
    if (tenant)
        graph_visit(layers, tenant, add_room, &room);
    pthread_mutex_unlock(&layers->lock);
    return room;
}

/* The caller holds `lock`. */
static void remove_tenant(struct layers *layers, struct tenant *tenant, bool is_moving)
{
    graph_recount(layers);
    EACH_LAYER (layer, layers)
        layer->was_in_common = layer->is_named || layer->children > 1;
    graph_remove_tenant(layers, tenant);
    graph_recount(layers);
    EACH_LAYER (layer, layers)
        if (is_moving && layer->was_in_common && !layer->is_named && layer->children == 1)
            layer->kept_whole_until = now_ms() + SHARED_PATIENCE_MS;
}

int layers_drop_volume(struct layers *layers, const struct id *volume, bool is_moving,
                       int (*discard)(void *context, struct error *err), void *context,
                       struct error *err)
{
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume);
    pthread_mutex_unlock(&layers->lock);
    if (!tenant)
        return discard(context, err);
    pthread_mutex_lock(&layers->shaping);
    int rc = discard(context, err);
    if (!rc || access(layers_path(layers, "members", volume).text, F_OK)) {
        struct file_path manifests = layers_path(layers, "manifests", volume);
        struct error ignored; /* The next start removes it. */
        layers->is_halted |= rc != 0;
        tenant_unready(layers, tenant);
        if (!rc && !unlink(manifests.text))
            file_sync_parent(manifests.text, &ignored);
        pthread_mutex_lock(&layers->lock);
        remove_tenant(layers, tenant, is_moving);
        pthread_mutex_unlock(&layers->lock);
    }
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}
