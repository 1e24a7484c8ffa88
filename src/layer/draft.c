/* Receives a snapshot. Nothing in a draft is trusted until it is committed: whoever takes one up
 * again reads it back, and compares its sums with the sender's. So it needs no order of writes.
 * A sender that has not noticed a restart is refused until it begins again. */
#include "layer/internal.h"

#include <sys/stat.h>

#define SYNC_INTERVAL (64 * MIB) /* So that the commit has little left to wait for. */

static int resume(struct layers *layers, const struct id *volume, const struct id *snapshot,
                  enum beginning *beginning, struct error *err)
{
    struct tenant *tenant;
    if (tenant_ensure(layers, volume, &tenant, err))
        return error_nonzero(err->code);
    pthread_mutex_lock(&layers->lock);
    struct layer *whole = graph_snapshot(layers, snapshot), *draft = tenant->draft;
    if (whole && !whole->awaited_by)
        whole->awaited_by = tenant;
    bool is_resumable = !whole && draft && id_equal(&draft->record.snapshot, snapshot) &&
                        graph_is_whole(layers, draft) && !draft->has_damaged_map;
    if (!is_resumable && !whole)
        graph_abandon_draft(layers, tenant);
    graph_changed(layers);
    pthread_mutex_unlock(&layers->lock);
    *beginning = whole ? HAS_IT_ALREADY : BEGAN_AFRESH;
    if (!is_resumable)
        return 0;
    if (layer_use(layers, draft, err))
        return err->code;
    struct error ignored; /* It is begun afresh then. */
    if (!draft->is_broken &&
        (draft->is_resumed || !content_forget_cache(draft->content, &ignored))) {
        draft->is_resumed = true;
        draft->arrived_at = now_ms();
        *beginning = BEGAN_EARLIER;
        pthread_mutex_lock(&layers->lock);
        draft->awaits_beginning = false;
        pthread_mutex_unlock(&layers->lock);
    }
    layer_unuse(layers, draft);
    return 0;
}

int layers_resume_draft(struct layers *layers, const struct id *volume, const struct id *snapshot,
                        enum beginning *beginning, struct error *err)
{
    if (id_is_none(snapshot))
        return FAIL(err, EINVAL, "a snapshot needs an id");
    pthread_mutex_lock(&layers->shaping);
    int rc = resume(layers, volume, snapshot, beginning, err);
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}

static int create_files(struct layers *layers, const char *dir, const struct layer_record *record,
                        struct error *err)
{
    if (mkdir(dir, 0700))
        return FAIL_ERRNO(err, "cannot create directory %s", dir);
    if (content_create(dir, err) ||
        (record->has_map && map_create(dir, record_map_salt(record), err)) ||
        layer_record_save(layers, dir, record, err))
        return err->code;
    return file_sync_parent(dir, err);
}

static int begin(struct layers *layers, const struct id *volume, const struct id *snapshot,
                 const struct id *base, struct error *err)
{
    struct tenant *tenant;
    if (tenant_ensure(layers, volume, &tenant, err))
        return error_nonzero(err->code);
    pthread_mutex_lock(&layers->lock);
    struct layer *parent = graph_snapshot(layers, base), *draft = NULL;
    pthread_mutex_unlock(&layers->lock);
    if (!parent && !id_is_none(base))
        return FAIL(err, EINVAL, "this copy does not have the snapshot to start from");
    struct layer_record record = {.serial = id_random(),
                                  .snapshot = *snapshot,
                                  .receiver = *volume,
                                  .salt = random_token(),
                                  .has_map = parent};
    if (parent)
        record.parent = parent->record.serial;
    struct file_path dir = layers_path(layers, "layers", &record.serial);
    int rc = create_files(layers, dir.text, &record, err);
    pthread_mutex_lock(&layers->lock);
    if (!rc && (draft = graph_add(layers, &record))) {
        graph_abandon_draft(layers, tenant);
        draft->parent = parent;
        tenant->draft = draft;
    }
    pthread_mutex_unlock(&layers->lock);
    if (draft)
        return 0;
    file_remove_directory(dir.text);
    return rc ? rc : FAIL_MEMORY(err);
}

int layers_begin_draft(struct layers *layers, const struct id *volume, const struct id *snapshot,
                       const struct id *base, struct error *err)
{
    pthread_mutex_lock(&layers->shaping);
    int rc = begin(layers, volume, snapshot, base, err);
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}

/* Collects a batch's bits, so that a stretch is stored once. */
struct putting {
    struct layer *draft;
    struct stretch_bits pending;
};

static int store_pending(struct putting *putting, struct error *err)
{
    struct layer *draft = putting->draft;
    struct stretch_bits item = {.stretch = putting->pending.stretch};
    if (!draft->map || bits_are_empty(&putting->pending.bits))
        return 0;
    pthread_mutex_lock(&draft->editing);
    int rc = map_load(draft->map, item.stretch, &item.bits, err);
    if (rc == EBADMSG) /* The next try begins afresh. */
        draft->has_damaged_map = true;
    bits_unite(&item.bits, &putting->pending.bits);
    if (!rc)
        rc = map_store(draft->map, &item, 1, false, err);
    pthread_mutex_unlock(&draft->editing);
    putting->pending.bits = (struct bits){0};
    return rc;
}

static int take_blocks(struct putting *putting, uint64_t stretch, const struct bits *blocks,
                       struct error *err)
{
    if (stretch != putting->pending.stretch && store_pending(putting, err))
        return err->code;
    putting->pending.stretch = stretch;
    bits_unite(&putting->pending.bits, blocks);
    return 0;
}

static int put_zeros(struct layer_view *view, struct putting *putting, uint64_t first, uint64_t end,
                     struct error *err)
{
    for (uint64_t stretch = first / STRETCH_BLOCKS;
         (stretch = view_next(view, view->depth, stretch)) <= (end - 1) / STRETCH_BLOCKS;
         stretch++) {
        struct bits filled = bits_within(stretch, first, end);
        view_keep_filled(view, stretch, &filled);
        if (content_clear(putting->draft->content, stretch, &filled, false, err) ||
            take_blocks(putting, stretch, &filled, err))
            return err->code;
    }
    return 0;
}

static int put_runs(struct layer_view *view, const struct block_batch *batch, struct error *err)
{
    struct putting putting = {.draft = view->top};
    size_t done = 0;
    for (const struct run *run = batch->runs; run < batch->runs + batch->count; run++) {
        uint64_t first = run->offset / SUM_BLOCK, end = first + run->length / SUM_BLOCK;
        if (run->is_zero) {
            if (put_zeros(view, &putting, first, end, err))
                return err->code;
            continue;
        }
        if (content_write(view->top->content, first, end - first, batch->data + done * SUM_BLOCK,
                          batch->sums + done, err))
            return err->code;
        done += end - first;
        for (uint64_t stretch = first / STRETCH_BLOCKS; stretch * STRETCH_BLOCKS < end; stretch++) {
            struct bits blocks = bits_within(stretch, first, end);
            if (take_blocks(&putting, stretch, &blocks, err))
                return err->code;
        }
    }
    return store_pending(&putting, err);
}

int view_put(struct layer_view *view, const struct block_batch *batch, struct error *err)
{
    struct layer *draft = view->top;
    if (draft->is_broken)
        return FAIL(err, EIO, "the snapshot that is being received is damaged");
    view_enter(view);
    int rc = put_runs(view, batch, err);
    view_leave(view);
    layer_measure(view->layers, draft);
    uint64_t size = runs_count_blocks(batch->runs, batch->count) * SUM_BLOCK;
    uint64_t before = atomic_fetch_add(&draft->unsynced, size);
    if (!rc && before / SYNC_INTERVAL != (before + size) / SYNC_INTERVAL)
        rc = content_sync(draft->content, err);
    return rc;
}

/* After a failed sync the page cache shows what the disk may lack, so the draft is given up. */
static int make_durable(struct layers *layers, struct tenant *tenant, struct layer *draft,
                        struct error *err)
{
    int rc = draft->is_broken ? FAIL(err, EIO, "the snapshot that was received is damaged")
                              : content_sync(draft->content, err);
    if (!rc && draft->map)
        rc = map_store(draft->map, NULL, 0, true, err);
    pthread_mutex_lock(&layers->lock);
    if (rc && tenant->draft == draft)
        graph_abandon_draft(layers, tenant);
    pthread_mutex_unlock(&layers->lock);
    return rc;
}

/* Two clones may have been receiving one ancestor at once. The first to finish supplies it. */
static int commit(struct layers *layers, struct tenant *tenant, struct layer *draft, bool is_shared,
                  struct error *err)
{
    struct layer_record record = draft->record;
    record.receiver = (struct id){0};
    record.is_shared = is_shared;
    pthread_mutex_lock(&layers->lock);
    struct layer *twin = graph_snapshot(layers, &record.snapshot);
    bool is_wanted = tenant->draft == draft;
    if (twin && !twin->awaited_by)
        twin->awaited_by = tenant;
    if (twin)
        graph_abandon_draft(layers, tenant);
    pthread_mutex_unlock(&layers->lock);
    if (twin)
        return 0;
    if (!is_wanted)
        return FAIL(err, EINVAL, "the snapshot that was being received has been given up");
    int rc = layer_rewrite(layers, draft, &record, err);
    pthread_mutex_lock(&layers->lock);
    draft->awaited_by = rc ? NULL : tenant;
    draft->is_abandoned = rc;
    draft->arrived_at = now_ms();
    tenant->draft = NULL;
    graph_changed(layers);
    pthread_mutex_unlock(&layers->lock);
    return rc;
}

int layers_commit_draft(struct layers *layers, const struct id *volume, const struct id *snapshot,
                        bool is_shared, struct error *err)
{
    struct layer_view *view;
    if (layers_view(layers, volume, LAYER_OF_DRAFT, snapshot, true, &view, err))
        return error_nonzero(err->code);
    pthread_mutex_lock(&layers->lock);
    struct tenant *tenant = graph_tenant(layers, volume); /* It lasts while the member is open. */
    pthread_mutex_unlock(&layers->lock);
    int rc = make_durable(layers, tenant, view->top, err);
    pthread_mutex_lock(&layers->shaping);
    if (!rc)
        rc = commit(layers, tenant, view->top, is_shared, err);
    pthread_mutex_unlock(&layers->shaping);
    layer_measure(layers, view->top);
    view_release(view);
    return rc;
}
