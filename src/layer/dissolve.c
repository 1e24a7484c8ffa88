/* The background thread that frees what deleted snapshots have left. It keeps no plan: at each step
 * it looks at the layers, and does the most urgent of these:
 *
 *     remove      a layer that nothing needs
 *     spend       take the id from a nameless layer with one child
 *     prune       free a spent layer's blocks that its heir hides
 *     merge       empty the smaller of two spent layers into the other, or a spent layer into a
 *                 frozen heir that is about as large
 *
 * So deleting the oldest snapshot each night moves one night's changes, and never the base. A chain
 * ends up with at most one spent layer beneath each that stays. */
#include "layer/internal.h"
#include <unistd.h>

enum {
    TICK_MS = 1000,
    IDLE_MS = 60000,
    LINGER_MS = 2000, /* A layer's files stay open for so long after its last use. */
    RETRY_MS = 5000,
    REST_PER_WORK = 9,
    MAX_REST_MS = 1000,
    SLACK = 64 * MIB,
    DRAFT_PATIENCE_MS = 7 * 24 * 3600 * 1000,
};

enum job { JOB_NONE, JOB_MERGE, JOB_PRUNE, JOB_REWRITE, JOB_REMOVE, JOB_CLOSE };

static bool is_open_and_unused(const struct layer *layer)
{
    return !layer->users && layer->has_open_files;
}

static bool has_been_shared(const struct layer *layer)
{
    return layer->record.is_shared && (layer->is_named || layer->children > 1 ||
                                       now_ms() - layer->arrived_at >= SHARED_PATIENCE_MS);
}

static bool is_to_be_spent(const struct layer *layer)
{
    return layer_is_frozen(layer) && !layer->is_named && !layer->pins && !layer->awaited_by &&
           !layer->is_kept_back && !layer_awaits_relatives(layer) && layer->children == 1 &&
           !layer_is_draft(layer->heir);
}

static bool may_merge(const struct layer *spent, const struct layer *heir)
{
    if (!layer_is_frozen(heir) || heir->is_record_stale || heir->is_merging ||
        (spent->parent && spent->parent->is_merging))
        return false;
    return layer_is_spent(heir) ? heir->is_pruned && !heir->is_pruning && is_to_be_spent(heir)
                                : spent->room <= heir->room + SLACK;
}

static enum job job_for(const struct layers *layers, const struct layer *layer)
{
    if (is_open_and_unused(layer) && (!layer->is_needed || now_ms() - layer->used_at >= LINGER_MS))
        return JOB_CLOSE;
    if (layers->is_halted || now_ms() < layer->retry_at)
        return JOB_NONE;
    if (!layer->is_needed)
        return layer->users || layer->pins || layer->is_kept_back ? JOB_NONE : JOB_REMOVE;
    if (!graph_is_whole(layers, layer))
        return JOB_NONE;
    if (layer->is_record_stale || has_been_shared(layer) ||
        (is_to_be_spent(layer) && !layer_is_spent(layer)))
        return JOB_REWRITE;
    if (!is_to_be_spent(layer) || layer->heir->is_broken || layer->heir->is_gone)
        return JOB_NONE;
    if (layer->is_merging)
        return JOB_MERGE;
    if (!layer->is_pruned || layer->is_pruning || layer->pruned_flushes != layer->heir->flushes)
        return layer->parent && layer->parent->is_merging ? JOB_NONE : JOB_PRUNE;
    return may_merge(layer, layer->heir) ? JOB_MERGE : JOB_NONE;
}

struct choice {
    enum job job;
    struct layer *layer, *heir;
    struct layer_record record; /* For a rewrite. */
    bool expects_work;          /* Time alone may bring some. */
};

/* A snapshot loses its id in memory first, so that no reader can come for it any more. */
static void plan_job(struct layers *layers, struct choice *choice)
{
    struct layer *layer = choice->layer;
    choice->heir = layer->heir;
    if (choice->job == JOB_REWRITE && is_to_be_spent(layer)) {
        layer->record.snapshot = (struct id){0};
        layer->is_record_stale = true;
        graph_changed(layers);
    }
    choice->record = layer->record;
    choice->record.is_shared &= !has_been_shared(layer);
    if (choice->job == JOB_MERGE && !layer->is_merging) {
        layer->is_merging = true;
        layer->moves_down = layer_is_spent(layer->heir) && layer->heir->room < layer->room;
        layer->cursor = 0;
    }
    if (choice->job == JOB_REMOVE) { /* Likewise. */
        layer->record.snapshot = (struct id){0};
        graph_changed(layers);
    }
}

static void abandon_old_drafts(struct layers *layers)
{
    LIST_EACH (node, &layers->tenants) {
        struct tenant *tenant = CONTAINER_OF(node, struct tenant, node);
        if (tenant->draft && !tenant->draft->pins &&
            now_ms() - tenant->draft->arrived_at >= DRAFT_PATIENCE_MS &&
            now_ms() - tenant->draft->used_at >= DRAFT_PATIENCE_MS)
            graph_abandon_draft(layers, tenant);
    }
}

static struct choice choose_job(struct layers *layers)
{
    struct choice choice = {JOB_NONE};
    pthread_mutex_lock(&layers->lock);
    abandon_old_drafts(layers);
    graph_recount(layers);
    EACH_LAYER (layer, layers) {
        enum job job = job_for(layers, layer);
        choice.expects_work |= layer->has_open_files || now_ms() < layer->retry_at;
        if (job > choice.job) {
            choice.job = job;
            choice.layer = layer;
        }
    }
    if (choice.layer)
        plan_job(layers, &choice);
    pthread_mutex_unlock(&layers->lock);
    return choice;
}

/* Unlinking a large file takes long, so that is left until `shaping` is free. The record goes at
 * once, since a crash must not bring back a layer whose parent has since been pruned. */
static int remove_layer(struct layers *layers, struct layer *layer, struct file_path *doomed,
                        struct error *err)
{
    if (!layer->is_gone) {
        *doomed = layer_dir(layers, layer);
        struct file_path record = file_path_of("%s/jbod.layer", doomed->text);
        if (unlink(record.text) ? errno != ENOENT : file_sync_parent(record.text, err) != 0) {
            *doomed->text = '\0';
            layers->is_halted = true;
            return FAIL(err, EIO, "cannot remove %s, so nothing more is freed until a restart",
                        record.text);
        }
    }
    pthread_mutex_lock(&layers->lock);
    graph_remove(layers, layer);
    pthread_mutex_unlock(&layers->lock);
    return 0;
}

/* A map forgets which pages it has stored when it is closed, and a prune may still need those. */
static void close_layer(struct layers *layers, struct layer *layer)
{
    struct layer *parent = layer->parent;
    if (parent && !parent->is_merging &&
        (parent->is_pruning || parent->pruned_flushes != layer->flushes))
        spent_start_over(parent);
    layer_close_if_unused(layers, layer);
}

static int do_job(struct layers *layers, const struct choice *choice, struct file_path *doomed,
                  struct error *err)
{
    switch (choice->job) {
    case JOB_CLOSE:
        close_layer(layers, choice->layer);
        return 0;
    case JOB_REMOVE:
        return remove_layer(layers, choice->layer, doomed, err);
    case JOB_REWRITE:
        return layer_rewrite(layers, choice->layer, &choice->record, err);
    default:
        return spent_take_step(layers, choice->layer, choice->heir, err);
    }
}

int64_t layers_dissolve(void *argument)
{
    struct layers *layers = argument;
    struct file_path doomed;
    struct error err;
    *doomed.text = '\0';
    if (now_ms() < layers->rest_until) /* A wake must not cut a rest short. */
        return layers->rest_until - now_ms() + 1;
    pthread_mutex_lock(&layers->shaping);
    int64_t began_at = now_ms();
    struct choice choice = choose_job(layers);
    if (choice.job && do_job(layers, &choice, &doomed, &err)) {
        choice.layer->retry_at = now_ms() + RETRY_MS;
        if (err.code != EAGAIN)
            log_line(layers->options.log, "freeing a deleted snapshot is held up: %s", err.text);
    }
    pthread_mutex_unlock(&layers->shaping);
    if (*doomed.text)
        file_remove_directory(doomed.text);
    if (!choice.job)
        return choice.expects_work ? TICK_MS : IDLE_MS;
    if (choice.job > JOB_PRUNE)
        return 0;
    int64_t rest_ms =
        now_ms() < *layers->options.in_demand_until ? REST_PER_WORK * (now_ms() - began_at) : 0;
    layers->rest_until = now_ms() + (rest_ms < MAX_REST_MS ? rest_ms : MAX_REST_MS);
    return 1; /* Whoever waits for `shaping` gets a turn. */
}
