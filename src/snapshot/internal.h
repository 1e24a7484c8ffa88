/* What the files of this folder share.
 *
 *   take -> ready --- its files fail, or the device loses writes that it has ---> failed
 *             `------------------ delete --> gone <-- delete ----------------------'
 *
 * Three rules keep a snapshot true:
 *  1. A change holds its blocks in `ranges`, then looks for snapshots. That instant is its place in
 *     time: it saves old data for those that it finds, and is part of any taken later.
 *  2. A snapshot's reader holds the blocks too, so none changes between the map and the device.
 *  3. A snapshot ends before anything that it needs is overwritten or discarded, and a reader looks
 *     for that after it has read.
 *
 * `lock` is never held across I/O. */
#ifndef JBOD_SNAPSHOT_INTERNAL_H
#define JBOD_SNAPSHOT_INTERNAL_H

#include "snapshot/saved.h"
#include "snapshot/snapshots.h"
#include "util/numbers.h"
#include "util/range_lock.h"

struct snapshots {
    struct block block;
    struct block *below;
    struct snapshot_options options;
    struct range_lock ranges;  /* In blocks. */
    struct range_lock flushes; /* Each in progress holds its tick. */
    pthread_mutex_t lock;
    struct list snapshots;
    /* Orders snapshots and flushes. Changes made before `durable_tick` cannot be lost. */
    _Atomic uint64_t tick, durable_tick;
};

/* One snapshot. */
struct snapshot {
    struct block block;
    struct snapshots *layer;
    struct list node;
    char name[MAX_SNAPSHOT_NAME + 1];
    int64_t taken_at;
    uint64_t taken_tick;
    _Atomic uint64_t complete_tick; /* When the last change that is part of it returned. */
    struct saved saved;
    _Atomic uint64_t lost_blocks;
    atomic_uint holds;
    atomic_bool is_steady; /* The changes that were in progress when it was taken are over. */
    atomic_bool has_ended;
    struct error why_ended;
};

static inline void snapshots_hold_range(struct snapshots *layer, struct range_hold *hold,
                                        uint64_t offset, uint64_t length)
{
    range_acquire(&layer->ranges, hold, offset / SAVED_BLOCK,
                  divide_up(offset + length, SAVED_BLOCK));
}

/* moment.c. A new one has one hold, which block_close releases. */
int snapshot_new(struct snapshots *layer, const char *name, struct snapshot **snapshot,
                 struct error *err);
/* The caller holds the layer's lock. Returns false if it had ended already. */
bool snapshot_set_ended(struct snapshot *snapshot, const struct error *why);
/* Ends it, frees its space and tells the operator. */
void snapshot_fail(struct snapshot *snapshot, const struct error *cause);
/* Whether the device could still lose writes that are part of it. */
bool snapshot_is_exposed(const struct snapshot *snapshot);

/* preserve.c: saves the old blocks that `change` covers. The caller holds them. It fails only if
 * the device is out of reach; other trouble is the snapshots' alone. */
int preserve(struct block *below, struct snapshot *const *snapshots, size_t count,
             const struct block_request *change, struct error *err);

#endif
