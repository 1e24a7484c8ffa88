/* A pool server's snapshots. Each copy of a volume is a chain of layers:
 *
 *     root <- @monday <- (deleted) <- @tuesday <- head of db
 *                                        ^------- head of the clone
 *
 * A block is read from the first layer that holds it, from the top down. The head is the member's
 * own JBOD, and takes all writes. A cut freezes it, and puts an empty head above it. Frozen layers
 * belong to the server, and not to a volume: one stays for as long as a manifest names it or a
 * layer that stays descends from it. internal.h says how the rest goes away.
 *
 * Any thread may call anything, except that one volume's changes come one at a time. */
#ifndef JBOD_LAYER_LAYERS_H
#define JBOD_LAYER_LAYERS_H

#include "block/block.h"
#include "util/file.h"
#include "util/log.h"
#include "wire/layer.h"

struct layers;
struct layer_view;

struct layers_options {
    const char *dir; /* The pool's, with the folders members, layers and manifests. */
    int64_t lease_ms;
    const _Atomic int64_t *in_demand_until; /* Until then, background work mostly rests. */
    log_sink log;
};

/* `volumes` are those that have a member. */
int layers_open(const struct layers_options *options, const struct id *volumes, size_t count,
                struct layers **layers, struct error *err);
/* No view or chain may be left. Accepts NULL. */
void layers_close(struct layers *layers);

/* What the frozen layers occupy: all, or those that the volume needs. Neither waits for I/O. */
uint64_t layers_room(struct layers *layers);
uint64_t layers_room_of(struct layers *layers, const struct id *volume);
/* Calls `discard`, which durably removes the volume's member, and then frees what only it needed.
 * If the volume `is_moving` to another server, its relatives may follow. What they shared with it
 * then stays whole for a while, or the last to leave could not share it there. */
int layers_drop_volume(struct layers *layers, const struct id *volume, bool is_moving,
                       int (*discard)(void *context, struct error *err), void *context,
                       struct error *err);

/* manifests.c. A copy has the manifest that it last settled on, and may have a proposed one. */

/* The caller frees `state->anchors`. */
int layers_describe(struct layers *layers, const struct id *volume, struct copy_layers *state,
                    struct error *err);
/* Gives the bytes of either manifest, or fails with EINVAL. */
int layers_read_manifest(struct layers *layers, const struct id *volume, const struct id *digest,
                         uint8_t bytes[MANIFEST_MAX_SIZE], size_t *size, struct error *err);
/* Unless forced, fails with EBUSY if it leaves out a snapshot that is being read. */
int layers_propose(struct layers *layers, const struct id *volume, const uint8_t *bytes,
                   size_t size, bool force, struct error *err);
/* Keeps only the manifest with that digest, which may be none. */
int layers_settle(struct layers *layers, const struct id *volume, const struct id *digest,
                  bool drops_draft, struct error *err);

/* Makes the head of a volume that has never had a snapshot a layer, so that it can be viewed. */
int layers_adopt_head(struct layers *layers, const struct id *volume, struct error *err);

/* heads.c. A head is replaced in three steps, and the member's JBOD is closed during the last:
 *
 *     layers_plan_head --> the caller makes an empty JBOD in `dir` --> layers_ready_head
 *                      --> the caller copies the header there      --> layers_swap_head */

struct head_change {
    struct id volume;
    bool keeps_old;     /* A cut, as opposed to a rebase. */
    struct id snapshot; /* What the old head is to be, or else the new head's base, or none. */
    uint64_t rollback;  /* For a rebase. */
    /* These are filled in. */
    struct file_path dir;
    bool is_ready; /* An earlier call has readied this very change. */
};

int layers_plan_head(struct layers *layers, struct head_change *change, struct error *err);
int layers_ready_head(struct layers *layers, const struct head_change *change, struct error *err);
/* EBUSY means that the old head must be opened, to examine what a failed write has left, before it
 * can be frozen. After any failure the member has either head. */
int layers_swap_head(struct layers *layers, const struct head_change *change, struct error *err);

/* chain.c: gives the member's JBOD as the volume reads, or NULL if `store` is that already. */
int layers_open_chain(struct layers *layers, const struct id *volume, struct block *store,
                      struct block **chain, struct error *err);

/* view.c: a view reads one layer, with all that shows through it, and keeps it from being freed. */

/* `flags` may choose the volume's head or draft in place of the snapshot. Unless `is_holder`, a
 * snapshot must be one that the volume names. EINVAL means that this copy does not have it. */
int layers_view(struct layers *layers, const struct id *volume, unsigned flags,
                const struct id *snapshot, bool is_holder, struct layer_view **view,
                struct error *err);
/* Accepts NULL. */
void view_release(struct layer_view *view);
/* Makes it a reader's. With a `who`, the snapshot cannot be deleted for one lease from now. */
void view_note_reader(struct layer_view *view, const char *who);
/* Fails with EBUSY, and names a reader, if any of the volume's snapshots has one. */
int layers_check_unread(struct layers *layers, const struct id *volume, struct error *err);

/* lookup.c. With `data` it reads the blocks and marks the sums of damaged ones. */
int view_fetch(struct layer_view *view, uint64_t first, size_t count, uint8_t *data,
               struct block_sum *sums, struct error *err);

/* changes.c. `since` is optional. Sets `*offset` to how far the list is complete. */
void view_list_changes(struct layer_view *view, struct layer_view *since, unsigned flags,
                       uint64_t *offset, uint64_t end, struct run runs[MAX_RUNS], size_t *count);

/* usage.c: the room that deleting the snapshot would free. */
int layers_usage(struct layers *layers, const struct id *volume, const struct id *snapshot,
                 uint64_t *bytes, struct error *err);

/* draft.c: a volume receives one snapshot at a time, into a layer that nothing reads. */

/* Takes up an earlier draft of that snapshot, if there is one. Otherwise it gives BEGAN_AFRESH, and
 * the caller goes on with layers_begin_draft. */
int layers_resume_draft(struct layers *layers, const struct id *volume, const struct id *snapshot,
                        enum beginning *beginning, struct error *err);
int layers_begin_draft(struct layers *layers, const struct id *volume, const struct id *snapshot,
                       const struct id *base, struct error *err);

struct block_batch {
    const struct run *runs;
    size_t count;
    const struct block_sum *sums; /* These two are for the runs that are not zero. */
    const uint8_t *data;
};

int view_put(struct layer_view *draft, const struct block_batch *batch, struct error *err);
int layers_commit_draft(struct layers *layers, const struct id *volume, const struct id *snapshot,
                        bool is_shared, struct error *err);

/* mend.c: rewrites those of the blocks that are damaged, in the layers that hold them. */
int view_mend(struct layer_view *view, const struct block_batch *batch, struct error *err);

#endif
