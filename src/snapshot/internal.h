/* What the files of this folder share.
 *
 * A snapshot must show the device as it was, while writers go on. Copying the device would take too
 * long, so a snapshot starts empty, and each change first saves the blocks that it will overwrite.
 * A reader of the snapshot gets the saved block if there is one, and otherwise the device's, which
 * is called live.
 *
 *   take -> ready --- its files fail, or the device loses writes that it has ---> failed
 *             `------------------ delete --> gone <-- delete ----------------------'
 *
 * A snapshot that is failed or gone has ended. Three rules keep one that is ready true:
 *  1. A change locks its blocks in `ranges`, and then collects the ready snapshots. It saves
 *     the old data for those, and is itself part of any snapshot that is taken later.
 *  2. A snapshot's reader locks the blocks too. Otherwise a block could change after the reader has
 *     found it live, and before it has read it from the device.
 *  3. A snapshot ends before anything that it needs is overwritten or discarded. A reader checks
 *     for the end after it has read, and so never returns such data.
 *
 * `lock` guards the list and the ending of a snapshot, and is never held across I/O. */
#ifndef JBOD_SNAPSHOT_INTERNAL_H
#define JBOD_SNAPSHOT_INTERNAL_H

#include "snapshot/saved.h"
#include "snapshot/snapshots.h"
#include "util/numbers.h"
#include "util/range_lock.h"

struct snapshot_layer {
    struct block block;
    struct block *below;
    struct snapshot_options options;
    struct range_lock ranges;  /* In blocks. */
    struct range_lock flushes; /* Each in progress holds its tick. */
    pthread_mutex_t lock;
    struct list snapshots;
    /* `tick` is a counter that puts snapshots and flushes in order. `durable_tick` is when the last
     * successful flush began, so changes that had returned before it cannot be lost. */
    _Atomic uint64_t tick, durable_tick;
};

struct snapshot {
    struct block block;
    struct snapshot_layer *layer;
    struct list node;
    char name[MAX_SNAPSHOT_NAME + 1];
    int64_t taken_at;
    uint64_t taken_tick;
    _Atomic uint64_t complete_tick; /* When the last change that is part of it returned. */
    struct saved saved;
    _Atomic uint64_t lost_blocks;
    atomic_uint references; /* One is the list's. block_close drops one. */
    /* The changes that were in progress when it was taken are known to be over. */
    atomic_bool has_outwaited_changes;
    atomic_bool has_ended;
    struct error why_ended;
};

static inline void snapshots_hold_range(struct snapshot_layer *layer, struct range_hold *hold,
                                        uint64_t offset, uint64_t length)
{
    range_acquire(&layer->ranges, hold, offset / SAVED_BLOCK,
                  divide_up(offset + length, SAVED_BLOCK));
}

/* snapshot.c. A new snapshot has one reference, and is not yet in the list. */
int snapshot_new(struct snapshot_layer *layer, const char *name, struct snapshot **snapshot,
                 struct error *err);
/* The caller holds the layer's lock. Returns false if the snapshot had ended already. */
bool snapshot_set_ended(struct snapshot *snapshot, const struct error *why);
/* Ends the snapshot, frees its space and tells the operator. */
void snapshot_fail(struct snapshot *snapshot, const struct error *cause);
/* Whether the device could still lose writes that are part of the snapshot. */
bool snapshot_is_unflushed(const struct snapshot *snapshot);

/* preserve.c: saves the old blocks that `change` covers. The caller has locked them. It returns
 * an error only if the device is out of reach. Any other trouble fails a snapshot, not the change.
 */
int preserve(struct block *below, struct snapshot *const *snapshots, size_t count,
             const struct block_request *change, struct error *err);

#endif
