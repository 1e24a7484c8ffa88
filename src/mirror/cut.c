/* Takes and deletes snapshots. One id must mean the same bytes on every copy, so a take needs equal
 * copies, and freezes their heads while no change is under way. All that is slow comes first, and
 * writes wait only for a flush and the cut itself. */
#include "mirror/internal.h"

#include <time.h>

enum { REQUEST_BYTES = ID_SIZE / 2 };

static int check_equal(struct mirror *mirror, const struct cut *cut, struct error *err)
{
    if (mirror->has_unequal)
        return FAIL(err, EAGAIN, "its copies are still being made equal after a crash");
    if (mirror->block.size != cut->snapshot.size)
        return FAIL(err, EAGAIN, "it is growing");
    return 0;
}

/* The flush also leaves a remote no write that it could send again, on the wrong side of the cut.
 */
static int freeze_heads(struct mirror *mirror, const struct cut *cut, struct error *err)
{
    struct range_hold hold;
    range_acquire(&mirror->ranges, &hold, 0, UINT64_MAX);
    int rc = mirror_flush_internally(mirror, err)
                 ? FAIL(err, EAGAIN, "its copies cannot be flushed: %s", err->text)
                 : check_equal(mirror, cut, err);
    if (!rc)
        rc = mirror_order_copies(
            mirror, (struct layer_request){LAYER_CUT, .layer = cut->snapshot.id}, NULL, true, err);
    range_release(&mirror->ranges, &hold);
    return rc;
}

static int cut_at_one_moment(struct mirror *mirror, const struct cut *cut, struct error *err)
{
    struct error failure;
    if (cut->quiesce && cut->quiesce(cut->context, err))
        return err->code;
    int rc = freeze_heads(mirror, cut, err);
    if (cut->resume && cut->resume(cut->context, &failure) && !rc)
        rc = FAIL(err, EIO, "%s", failure.text);
    return rc;
}

/* A cut that failed may have frozen some heads under its id, so each try has a new one. Its first
 * half stays as the request gave it, which shows a request that has been carried out already. */
static int take(struct edit *edit, struct cut *cut, struct error *err)
{
    struct mirror *mirror = edit->mirror;
    struct snapshot_entry *snapshot = &cut->snapshot;
    EACH_SNAPSHOT (entry, edit->manifest) {
        if (memcmp(&entry->id, &snapshot->id, REQUEST_BYTES) != 0)
            continue;
        *snapshot = *entry;
        return 0;
    }
    struct id unique = id_random();
    memcpy(snapshot->id.bytes + REQUEST_BYTES, &unique, ID_SIZE - REQUEST_BYTES);
    snapshot->parent = edit->manifest->base;
    snapshot->created = time(NULL);
    snapshot->size = mirror->block.size;
    snapshot->hides_own_writes = true; /* That spares the next take a step. */
    if (manifest_add(edit->manifest, snapshot, err) || check_equal(mirror, cut, err))
        return err->code;
    struct layer_request prepare = {LAYER_PREPARE, .layer = snapshot->id};
    /* A cut that is never committed leaves an empty head, which must not pass for unwritten. */
    if (edit_mark_base(edit, err) || edit_propose(edit, true, err) ||
        mirror_order_copies(mirror, prepare, NULL, true, err) ||
        cut_at_one_moment(mirror, cut, err))
        return err->code == EBUSY || err->code == ENOTCONN ? (err->code = EAGAIN) : err->code;
    return edit_commit(edit, err);
}

int mirror_take_snapshot(struct mirror *mirror, struct cut *cut, struct error *err)
{
    struct edit edit;
    int rc = edit_begin(&edit, mirror, err);
    return edit_end(&edit, rc ? rc : take(&edit, cut, err));
}

static int delete_snapshot(struct edit *edit, const struct id *snapshot, bool only_if_temporary,
                           struct error *err)
{
    const struct manifest *present = edit->mirror->manifest;
    const struct snapshot_entry *entry = present ? manifest_find(present, snapshot) : NULL;
    if (!entry)
        return 0;
    if (only_if_temporary && !entry->is_temporary)
        return FAIL(err, EPERM, "that snapshot is not a temporary one");
    manifest_remove(edit->manifest, *snapshot);
    return edit_propose(edit, entry->is_temporary, err) ? err->code : edit_commit(edit, err);
}

int mirror_delete_snapshot(struct mirror *mirror, const struct id *snapshot, bool only_if_temporary,
                           struct error *err)
{
    struct edit edit;
    int rc = edit_begin(&edit, mirror, err);
    return edit_end(&edit, rc ? rc : delete_snapshot(&edit, snapshot, only_if_temporary, err));
}
