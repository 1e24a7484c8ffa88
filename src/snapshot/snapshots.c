/* The layer, and its list of snapshots. */
#include "snapshot/internal.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

static const char NAME_CHARACTERS[] =
    "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-:+";

/* The snapshots that were ready at one instant, each with a reference. */
struct ready_set {
    struct snapshot *snapshots[MAX_SNAPSHOTS];
    size_t count;
    uint64_t tick;
};

static struct snapshot *snapshot_at(struct list *node)
{
    return CONTAINER_OF(node, struct snapshot, node);
}

static void collect_ready(struct snapshot_layer *layer, struct ready_set *ready)
{
    ready->count = 0;
    pthread_mutex_lock(&layer->lock);
    ready->tick = layer->tick;
    LIST_EACH (node, &layer->snapshots) {
        struct snapshot *snapshot = snapshot_at(node);
        if (!snapshot->has_ended) {
            assert(ready->count < MAX_SNAPSHOTS);
            snapshot->references++;
            ready->snapshots[ready->count++] = snapshot;
        }
    }
    pthread_mutex_unlock(&layer->lock);
}

static void release_ready(const struct ready_set *ready)
{
    for (size_t i = 0; i < ready->count; i++)
        block_close(&ready->snapshots[i]->block);
}

/* A change that began at `tick` has returned. It is part of the snapshots that were taken since, so
 * only a flush that begins from now on makes those durable. */
static void note_late_change(struct snapshot_layer *layer, uint64_t tick)
{
    pthread_mutex_lock(&layer->lock);
    LIST_EACH (node, &layer->snapshots)
        if (snapshot_at(node)->taken_tick > tick)
            snapshot_at(node)->complete_tick = ++layer->tick;
    pthread_mutex_unlock(&layer->lock);
}

/* The device is out of space. If the snapshots' filesystem is too, they probably share it. A write
 * matters more than a snapshot, so those that use the space fail. Returns whether any did. */
static bool fail_to_make_room(struct snapshot_layer *layer, const struct block_request *request)
{
    struct error cause;
    error_set(&cause, ENOSPC, "%s is full, and the device needs the space", layer->options.dir);
    struct ready_set ready;
    collect_ready(layer, &ready);
    bool has_failed_any = false;
    for (size_t i = 0; i < ready.count; i++)
        if (saved_uses_scarce_space(&ready.snapshots[i]->saved, request->length + MIB)) {
            snapshot_fail(ready.snapshots[i], &cause);
            has_failed_any = true;
        }
    release_ready(&ready);
    return has_failed_any;
}

static int submit_change(struct snapshot_layer *layer, const struct block_request *request,
                         struct error *err)
{
    struct range_hold hold;
    snapshots_hold_range(layer, &hold, request->offset, request->length);
    struct ready_set ready;
    collect_ready(layer, &ready);
    int rc = ready.count ? preserve(layer->below, ready.snapshots, ready.count, request, err) : 0;
    release_ready(&ready);
    if (!rc)
        rc = block_submit(layer->below, request, err);
    /* If there were snapshots, another writer may have just failed them and freed their space. */
    if (rc == ENOSPC && (fail_to_make_room(layer, request) || ready.count))
        rc = block_submit(layer->below, request, err);
    if (layer->tick != ready.tick)
        note_late_change(layer, ready.tick);
    range_release(&layer->ranges, &hold);
    return rc;
}

static void fail_unflushed(struct snapshot_layer *layer, const struct error *flush_error)
{
    struct error cause;
    error_set(&cause, EIO, "writes that are part of it may be lost: %s", flush_error->text);
    struct ready_set ready;
    collect_ready(layer, &ready);
    for (size_t i = 0; i < ready.count; i++)
        if (snapshot_is_unflushed(ready.snapshots[i]))
            snapshot_fail(ready.snapshots[i], &cause);
    release_ready(&ready);
}

/* A snapshot reads its live blocks from the device, flushed or not. If a flush reports lost writes,
 * a snapshot that may contain them would show older data, so it fails. */
static int submit_flush(struct snapshot_layer *layer, const struct block_request *request,
                        struct error *err)
{
    uint64_t tick = ++layer->tick;
    struct range_hold hold;
    range_acquire(&layer->flushes, &hold, tick, tick + 1);
    int rc = block_submit(layer->below, request, err);
    if (rc == ENOSPC) /* The flush is not tried again, since that could hide lost writes. */
        fail_to_make_room(layer, request);
    if (rc && !block_is_unreachable(rc))
        fail_unflushed(layer, err);
    /* A later flush may have finished first. Going back only makes snapshots seem unflushed. */
    if (!rc)
        layer->durable_tick = tick;
    range_release(&layer->flushes, &hold);
    return rc;
}

static int snapshots_submit(struct block *block, const struct block_request *request,
                            struct error *err)
{
    struct snapshot_layer *layer = (struct snapshot_layer *)block;
    if (block_op_changes(request->op))
        return submit_change(layer, request, err);
    if (request->op == BLOCK_FLUSH)
        return submit_flush(layer, request, err);
    return block_submit(layer->below, request, err);
}

static unsigned snapshots_traits(struct block *block)
{
    return block_traits(((struct snapshot_layer *)block)->below);
}

static void snapshots_close(struct block *block)
{
    struct snapshot_layer *layer = (struct snapshot_layer *)block;
    for (struct list *node = layer->snapshots.next, *next; node != &layer->snapshots; node = next) {
        struct snapshot *snapshot = snapshot_at(node);
        next = node->next;
        if (!snapshot->has_ended)
            log_line(layer->options.log, "snapshot @%s ends with this process", snapshot->name);
        block_close(&snapshot->block);
    }
    free(layer);
}

int snapshots_check_dir(const char *dir, struct error *err)
{
    struct saved saved;
    int rc = saved_open(&saved, dir, err);
    if (!rc)
        saved_close(&saved);
    return rc;
}

int snapshots_open(struct block *below, const struct snapshot_options *options, struct block **out,
                   struct error *err)
{
    static const struct block_ops OPS = {
        .submit = snapshots_submit, .traits = snapshots_traits, .close = snapshots_close};
    struct snapshot_layer *layer = malloc(sizeof *layer);
    if (!layer)
        return FAIL_MEMORY(err);
    *layer =
        (struct snapshot_layer){.block = {&OPS, below->size}, .below = below, .options = *options};
    range_lock_init(&layer->ranges);
    range_lock_init(&layer->flushes);
    pthread_mutex_init(&layer->lock, NULL);
    list_init(&layer->snapshots);
    *out = &layer->block;
    return 0;
}

static int find(struct snapshot_layer *layer, const char *name, struct snapshot **snapshot,
                struct error *err)
{
    ASSERT_LOCKED(&layer->lock);
    LIST_EACH (node, &layer->snapshots)
        if (strcmp((*snapshot = snapshot_at(node))->name, name) == 0)
            return 0;
    return FAIL(err, ENOENT,
                "there is no snapshot '@%.80s'; one lasts until it is deleted or nbdkit ends",
                name);
}

/* The characters need no quoting in a shell, a URI's path or a metric's label. */
int snapshots_check_name(const char *name, struct error *err)
{
    size_t length = strlen(name);
    if (length && length <= MAX_SNAPSHOT_NAME && strspn(name, NAME_CHARACTERS) == length &&
        !strchr(".-", *name))
        return 0;
    return FAIL(err, EINVAL,
                "a snapshot's name has from 1 to %d letters, digits and _.-:+ and begins with "
                "neither . nor -, unlike '%.80s'",
                MAX_SNAPSHOT_NAME, name);
}

static int add_to_list(struct snapshot_layer *layer, struct snapshot *snapshot, struct error *err)
{
    ASSERT_LOCKED(&layer->lock);
    size_t count = 0;
    LIST_EACH (node, &layer->snapshots) {
        if (strcmp(snapshot_at(node)->name, snapshot->name) == 0)
            return FAIL(err, EEXIST, "snapshot @%s %s; delete it first, or choose another name",
                        snapshot->name, snapshot_at(node)->has_ended ? "has failed" : "exists");
        count++;
    }
    if (count == MAX_SNAPSHOTS)
        return FAIL(err, EMFILE, "the limit is %d snapshots; delete one first", MAX_SNAPSHOTS);
    snapshot->block.size = layer->block.size;
    snapshot->complete_tick = snapshot->taken_tick = ++layer->tick;
    list_append(&layer->snapshots, &snapshot->node);
    return 0;
}

int snapshots_take(struct block *block, const char *name, struct error *err)
{
    struct snapshot_layer *layer = (struct snapshot_layer *)block;
    struct snapshot *snapshot;
    int rc = snapshots_check_name(name, err);
    if (rc || (rc = snapshot_new(layer, name, &snapshot, err)))
        return rc;
    pthread_mutex_lock(&layer->lock);
    rc = add_to_list(layer, snapshot, err);
    pthread_mutex_unlock(&layer->lock);
    if (rc)
        block_close(&snapshot->block);
    else
        log_line(layer->options.log, "snapshot @%s is taken", name);
    return rc;
}

int snapshots_delete(struct block *block, const char *name, struct error *err)
{
    struct snapshot_layer *layer = (struct snapshot_layer *)block;
    struct snapshot *snapshot;
    struct error why;
    error_set(&why, EIO, "snapshot @%s has been deleted", name);
    pthread_mutex_lock(&layer->lock);
    int rc = find(layer, name, &snapshot, err);
    if (!rc) {
        snapshot_set_ended(snapshot, &why);
        list_remove(&snapshot->node);
    }
    pthread_mutex_unlock(&layer->lock);
    if (rc)
        return rc;
    saved_discard(&snapshot->saved);
    block_close(&snapshot->block);
    log_line(layer->options.log, "%s", why.text);
    return 0;
}

int snapshots_hold(struct block *block, const char *name, struct block **out, struct error *err)
{
    struct snapshot_layer *layer = (struct snapshot_layer *)block;
    struct snapshot *snapshot;
    pthread_mutex_lock(&layer->lock);
    int rc = find(layer, name, &snapshot, err);
    if (!rc && snapshot->has_ended)
        rc = FAIL(err, EIO, "%s", snapshot->why_ended.text);
    if (!rc) {
        snapshot->references++;
        *out = &snapshot->block;
    }
    pthread_mutex_unlock(&layer->lock);
    return rc;
}

void snapshots_list(struct block *block,
                    void (*visit)(void *context, const struct snapshot_report *report),
                    void *context)
{
    struct snapshot_layer *layer = (struct snapshot_layer *)block;
    pthread_mutex_lock(&layer->lock);
    LIST_EACH (node, &layer->snapshots) {
        const struct snapshot *snapshot = snapshot_at(node);
        struct snapshot_report report = {.taken_at = snapshot->taken_at,
                                         .size = snapshot->block.size,
                                         .saved_bytes =
                                             snapshot->has_ended ? 0 : snapshot->saved.data_size,
                                         .lost_bytes = snapshot->lost_blocks * SAVED_BLOCK,
                                         .failure = snapshot->why_ended};
        memcpy(report.name, snapshot->name, sizeof report.name);
        visit(context, &report);
    }
    pthread_mutex_unlock(&layer->lock);
}
