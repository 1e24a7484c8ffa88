/* Replaces a volume's head. The new one is made whole in another directory, and then the two
 * directories are exchanged in one step, so a crash leaves either head, with the member's labels.
 *
 *     a cut        the new head is made in layers/SERIAL, where the old one belongs once frozen
 *     a rebase     it is made beside the member, under a name that the next start would remove */
#include "layer/internal.h"

#include "util/libc.h"

#include <fcntl.h>
#include <stdio.h>

int tenant_sync(struct layers *layers, struct tenant *tenant, struct error *err)
{
    if (tenant->is_unsynced &&
        (file_sync_parent(layers_path(layers, "layers", &tenant->volume).text, err) ||
         file_sync_parent(layers_path(layers, "members", &tenant->volume).text, err))) {
        layers->is_halted = true;
        return error_nonzero(err->code);
    }
    tenant->is_unsynced = false;
    return 0;
}

static int plan(struct layers *layers, struct head_change *change, struct error *err)
{
    struct tenant *tenant;
    if (tenant_ensure(layers, &change->volume, &tenant, err) || tenant_sync(layers, tenant, err))
        return error_nonzero(err->code);
    if (change->keeps_old && (tenant->head->is_broken || id_is_none(&change->snapshot)))
        return FAIL(err, EIO, "the head is damaged, or the snapshot has no id");
    change->dir = change->keeps_old ? layers_path(layers, "layers", &tenant->head->record.serial)
                                    : file_path_of("%s.new", layer_dir(layers, tenant->head).text);
    change->is_ready = change->keeps_old && id_equal(&tenant->readied, &change->snapshot);
    if (!change->is_ready) {
        tenant_unready(layers, tenant);
        file_remove_directory(change->dir.text);
    }
    return 0;
}

int layers_plan_head(struct layers *layers, struct head_change *change, struct error *err)
{
    pthread_mutex_lock(&layers->shaping);
    int rc = plan(layers, change, err);
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}

/* `parent` is optional. */
static int write_next_record(struct layers *layers, struct tenant *tenant, const char *dir,
                             const struct layer *parent, uint64_t rollback, struct error *err)
{
    struct layer_record *next = &tenant->next;
    bool unused;
    *next = (struct layer_record){.serial = id_random(), .rollback = rollback, .has_map = parent};
    if (parent)
        next->parent = parent->record.serial;
    if (content_examine(dir, &next->salt, &unused, err) ||
        (parent && map_create(dir, record_map_salt(next), err)))
        return err->code;
    return layer_record_save(layers, dir, next, err);
}

/* The head gets the snapshot's id now, so that the cut itself has no record to write. */
static int ready(struct layers *layers, const struct head_change *change, struct error *err)
{
    struct tenant *tenant;
    if (tenant_ensure(layers, &change->volume, &tenant, err))
        return error_nonzero(err->code);
    struct layer_record record = tenant->head->record;
    record.snapshot = change->snapshot;
    if (write_next_record(layers, tenant, change->dir.text, tenant->head, record.rollback, err) ||
        layer_rewrite(layers, tenant->head, &record, err))
        return err->code;
    tenant->readied = change->snapshot;
    return 0;
}

int layers_ready_head(struct layers *layers, const struct head_change *change, struct error *err)
{
    if (!change->keeps_old)
        return 0;
    pthread_mutex_lock(&layers->shaping);
    int rc = ready(layers, change, err);
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}

/* Gives the new head's parent, which is NULL if it is to have none. */
static int check_change(struct layers *layers, struct tenant *tenant,
                        const struct head_change *change, struct layer **parent, struct error *err)
{
    uint64_t unused;
    bool is_settled = false;
    if (change->keeps_old) {
        *parent = tenant->head;
        if (!id_equal(&tenant->readied, &change->snapshot))
            return FAIL(err, EINVAL, "no head is ready for that cut");
        if (content_examine(layer_dir(layers, tenant->head).text, &unused, &is_settled, err))
            return err->code;
        return is_settled ? 0 : FAIL(err, EBUSY, "a failed write is still being examined");
    }
    pthread_mutex_lock(&layers->lock);
    *parent = graph_snapshot(layers, &change->snapshot);
    pthread_mutex_unlock(&layers->lock);
    if (!*parent && !id_is_none(&change->snapshot))
        return FAIL(err, EINVAL, "this copy does not have the snapshot");
    return write_next_record(layers, tenant, change->dir.text, *parent, change->rollback, err);
}

/* The caller holds the head's `opening`. */
static int exchange(struct layers *layers, struct layer *head, const char *other, struct error *err)
{
    if (head->content)
        return content_exchange(head->content, other, err);
    if (renameat2(AT_FDCWD, layer_dir(layers, head).text, AT_FDCWD, other, RENAME_EXCHANGE))
        return FAIL_ERRNO(err, "cannot exchange a head with %s", other);
    return 0;
}

static void take_new_head(struct layers *layers, struct tenant *tenant, struct layer *head,
                          struct layer *parent)
{
    struct layer *old = tenant->head;
    old->head_of = NULL;
    old->is_gone = parent != old;
    old->awaited_by = parent == old ? tenant : NULL;
    head->is_gone = false;
    head->head_of = tenant;
    head->parent = parent;
    tenant->head = head;
    tenant->readied = (struct id){0};
    tenant->is_unsynced = true;
    graph_changed(layers);
}

static int swap(struct layers *layers, const struct head_change *change, struct error *err)
{
    struct tenant *tenant;
    struct layer *parent;
    if (tenant_ensure(layers, &change->volume, &tenant, err) ||
        check_change(layers, tenant, change, &parent, err))
        return error_nonzero(err->code);
    struct layer *old = tenant->head;
    pthread_mutex_lock(&layers->lock);
    struct layer *head = graph_add(layers, &tenant->next);
    if (head)
        head->is_gone = true; /* Until it is in place. */
    pthread_mutex_unlock(&layers->lock);
    if (!head)
        return FAIL_MEMORY(err);
    pthread_mutex_lock(&old->opening);
    int rc = exchange(layers, old, change->dir.text, err);
    pthread_mutex_lock(&layers->lock);
    if (!rc)
        take_new_head(layers, tenant, head, parent);
    pthread_mutex_unlock(&layers->lock);
    pthread_mutex_unlock(&old->opening);
    if (rc == EINVAL || rc == ENOSYS)
        return FAIL(err, ENOTSUP,
                    "snapshots need a filesystem that can exchange two directories, as ext4, XFS "
                    "and Btrfs can");
    if (!rc && change->keeps_old)
        layer_measure(layers, old);
    return rc ? rc : tenant_sync(layers, tenant, err);
}

int layers_swap_head(struct layers *layers, const struct head_change *change, struct error *err)
{
    pthread_mutex_lock(&layers->shaping);
    int rc = swap(layers, change, err);
    pthread_mutex_unlock(&layers->shaping);
    return rc;
}
