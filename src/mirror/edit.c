/* Changes which snapshots a volume has. The label names one manifest, so writing it is the one step
 * that decides, and the next writer goes by whichever label it starts from:
 *
 *     propose    every active copy stores the new manifest beside the old, and keeps what both name
 *     commit     the label names the new one
 *     settle     the copies forget the other, and free what only that named
 *
 * 11. A label names a manifest only when every copy that it calls in sync has that manifest and its
 *     snapshots. So a copy that is not active at a commit must catch up before it is. (catch_up.c)
 * 12. The copies settle only on a manifest that the recorded labels name.
 * 13. A rollback's heads are replaced only while the recorded labels say so, and nothing is written
 *     until the labels say that it is over. So a start can simply replace them again. */
#include "mirror/internal.h"

#include <stdlib.h>
#include <time.h>

enum { TEMPORARY_SECONDS = 60 }; /* An export that lives deletes its own within moments. */

static int finish_rollback(struct mirror *mirror, struct error *err)
{
    const struct manifest *manifest = mirror->manifest;
    if (!manifest)
        return FAIL(err, EIO, "a rollback was cut short, and no copy has its list of snapshots");
    struct layer_request rebase = {LAYER_REBASE, .layer = manifest->base,
                                   .offset = manifest->rollback};
    /* The flush leaves a remote no write that it could send again, to the new head. The hold keeps
     * a resync from copying one copy's old head into another's new one. */
    struct range_hold hold;
    range_acquire(&mirror->ranges, &hold, 0, UINT64_MAX);
    int rc = mirror_flush_internally(mirror, err)
                 ? FAIL(err, EIO, "the copies cannot be flushed: %s", err->text)
                 : mirror_order_copies(mirror, rebase, NULL, false, err);
    range_release(&mirror->ranges, &hold);
    if (rc)
        return rc;
    pthread_mutex_lock(&mirror->lock);
    mirror->label.is_rolling_back = false;
    pthread_mutex_unlock(&mirror->lock);
    return mirror_commit(mirror, err);
}

int mirror_settle(struct mirror *mirror, struct error *err)
{
    ASSERT_LOCKED(&mirror->editing);
    if (!mirror->is_unsettled)
        return 0;
    if (mirror_record(mirror, err) || /* Rules 12 and 13. */
        (mirror->label.is_rolling_back && finish_rollback(mirror, err)))
        return err->code;
    struct layer_request settle = {LAYER_SETTLE, .layer = mirror->label.manifest};
    bool is_lost = !mirror->manifest && !id_is_none(&settle.layer);
    int rc = is_lost ? 0 : mirror_order_copies(mirror, settle, NULL, false, err);
    mirror->is_unsettled = rc;
    return rc;
}

int edit_begin(struct edit *edit, struct mirror *mirror, struct error *err)
{
    assert(mirror->label.shape.is_volume);
    pthread_mutex_lock(&mirror->editing);
    *edit = (struct edit){mirror, .manifest = malloc(sizeof *edit->manifest)};
    if (!edit->manifest)
        return FAIL_MEMORY(err);
    if (!block_has(&mirror->block, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "the volume is read-only");
    if (mirror_settle(mirror, err) || mirror_manifest(mirror, edit->manifest, err))
        return error_nonzero(err->code);
    for (size_t i = edit->manifest->count; i--;) {
        const struct snapshot_entry *entry = &edit->manifest->entries[i];
        if (entry->is_temporary && time(NULL) - entry->created > TEMPORARY_SECONDS)
            manifest_remove(edit->manifest, entry->id);
    }
    return 0;
}

int edit_propose(struct edit *edit, bool force, struct error *err)
{
    struct layer_request propose = {LAYER_PROPOSE, .flags = force ? LAYER_FORCE : 0};
    edit->mirror->is_unsettled = true;
    return mirror_order_copies(edit->mirror, propose, edit->manifest, true, err);
}

static void take_manifest(struct mirror *mirror, void *context)
{
    struct edit *edit = context;
    free(mirror->manifest);
    mirror->manifest = edit->manifest;
    edit->manifest = NULL;
    mirror->label.manifest = manifest_digest(mirror->manifest);
    mirror->label.is_rolling_back = edit->rolls_back;
    EACH_COPY (copy, mirror) /* Rule 11. One that is just joining will find the manifest itself. */
        if (copy->role == ROLE_RESYNCING || copy->catch_up)
            mirror_await_catch_up(mirror, copy);
    mirror_roster_changed(mirror);
}

static int commit_rollback(struct edit *edit, struct error *err)
{
    struct mirror *mirror = edit->mirror;
    struct label model;
    const char *too_small = NULL;
    mirror_label(mirror, &model);
    model.data_size = manifest_find(edit->manifest, &edit->manifest->base)->size;
    pthread_mutex_lock(&mirror->lock);
    EACH_COPY (copy, mirror)
        if (copy->role != ROLE_ABSENT &&
            copy->disk->size < model.shape.data_offset + model.data_size)
            too_small = copy->entry.address;
    int rc = too_small ? FAIL(err, ENOSPC, "its copy on %s could not be enlarged", too_small) : 0;
    pthread_mutex_unlock(&mirror->lock);
    return rc ? rc : mirror_reshape_with(mirror, &model, take_manifest, edit, err);
}

int edit_commit(struct edit *edit, struct error *err)
{
    struct mirror *mirror = edit->mirror;
    int rc = 0;
    if (edit->rolls_back) {
        rc = commit_rollback(edit, err);
    } else {
        pthread_mutex_lock(&mirror->lock);
        take_manifest(mirror, edit);
        pthread_mutex_unlock(&mirror->lock);
    }
    if (!rc)
        rc = edit->rolls_back ? mirror_settle(mirror, err) : mirror_record(mirror, err);
    if (rc && !edit->manifest)
        return FAIL(err, EIO, "%s; it may yet take effect, and 'jbodctl volume list' will show",
                    err->text);
    return rc;
}

int edit_mark_base(const struct edit *edit, struct error *err)
{
    const struct manifest *present = edit->mirror->manifest;
    const struct snapshot_entry *base = present ? manifest_find(present, &present->base) : NULL;
    if (!base || base->hides_own_writes)
        return 0;
    struct edit mark = {edit->mirror, .manifest = malloc(sizeof *mark.manifest)};
    if (!mark.manifest)
        return FAIL_MEMORY(err);
    *mark.manifest = *present;
    mark.manifest->entries[base - present->entries].hides_own_writes = true;
    bool has_failed = edit_propose(&mark, true, err) || edit_commit(&mark, err) ||
                      mirror_settle(mark.mirror, err);
    free(mark.manifest);
    return has_failed ? err->code : 0;
}

int edit_end(struct edit *edit, int rc)
{
    struct error ignored; /* The upkeep tries again. */
    if (block_has(&edit->mirror->block, BLOCK_WRITABLE))
        mirror_settle(edit->mirror, &ignored);
    free(edit->manifest);
    pthread_mutex_unlock(&edit->mirror->editing);
    return rc;
}
