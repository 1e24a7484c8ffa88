/* Internal to src/mirror. Four rules keep the copies honest:
 *
 *  1. A region's bit is durable on the copies before data is written there, and is cleared only
 *     after every listed copy has flushed it.
 *  2. An active copy is dropped only when another active copy did what it failed to do.
 *  3. A change of the roster is in the labels before the next write or flush is acknowledged.
 *  4. A copy serves reads only after the active copies' labels say that it is in sync.
 *
 * Locks are taken in this order: membership, ranges, header_lock, lock. */
#ifndef JBOD_MIRROR_INTERNAL_H
#define JBOD_MIRROR_INTERNAL_H

#include "label/regions.h"
#include "mirror/mirror.h"
#include "util/numbers.h"
#include "util/range_lock.h"

enum { COPY_STEP = MIB };

struct copy {
    bool listed;
    struct roster_entry entry;
    enum role role;
    struct block *disk;
    unsigned users; /* Fanouts that it is in. */
    atomic_uint reads;
    unsigned free_slot;
    int64_t absent_since;
    struct regions lacks; /* While it is resyncing. */
};

struct mirror {
    struct block block;
    struct mirror_options options;
    uint32_t region_count;
    atomic_uint traits, disk_changes_seen, turn;
    atomic_bool has_changed;
    pthread_mutex_t membership;  /* Held while a copy joins, is promoted or leaves for good. */
    struct range_lock ranges;    /* Makes every copy see overlapping writes in one order. */
    pthread_mutex_t header_lock; /* Held while labels or bitmaps are written. */
    int64_t swept_at;            /* The background thread's own, as is the next. */
    bool resync_failed;

    pthread_mutex_t lock; /* Guards the rest. */
    struct label label;   /* Without its roster, which is in `copies`. */
    struct copy copies[MAX_COPIES];
    uint64_t roster_version, recorded_version;
    bool must_record; /* Until something changes, a run leaves the labels alone. */
    int64_t outage_since;

    struct regions intent, stored_intent;
    struct regions touched; /* Since the last sweep. */
    uint16_t writers[MAX_REGIONS];
    struct regions unequal; /* Active copies may differ here, after a crash or a failed write. */
    atomic_bool has_unequal;
    uint64_t work_version; /* Changes when regions are added to `unequal` or any `lacks`. */
    uint64_t resync_total, resync_copied;
};

#define EACH_COPY(copy, mirror)                                                                    \
    for (struct copy * (copy) = (mirror)->copies; (copy) < (mirror)->copies + MAX_COPIES; (copy)++)

/* The copies that one operation works with, kept open until it ends. Each is a leg. */
struct fanout {
    struct mirror *mirror;
    size_t count;
    struct leg {
        struct copy *copy;
        enum role role; /* When the fanout was gathered. */
        bool chosen, asked;
        struct error outcome; /* If it was asked. */
    } legs[MAX_COPIES];
};

static inline struct region_span mirror_span(const struct mirror *mirror, uint64_t offset,
                                             uint64_t length)
{
    uint64_t size = mirror->label.region_size;
    return (struct region_span){(uint32_t)(offset / size),
                                (uint32_t)divide_up(offset + length, size)};
}

static inline struct region_span mirror_whole(const struct mirror *mirror)
{
    return (struct region_span){0, mirror->region_count};
}

/* Each file calls only those above it in this list. */

/* state.c; all need `lock`. */
struct copy *mirror_find(struct mirror *mirror, const struct id *member);
size_t mirror_count(struct mirror *mirror, enum role least);
void mirror_snapshot(struct mirror *mirror, struct label *label);
void mirror_roster_changed(struct mirror *mirror);
void mirror_drop(struct mirror *mirror, struct copy *copy, const char *why);
void mirror_mark_unequal(struct mirror *mirror, struct region_span span);
void mirror_publish_traits(struct mirror *mirror);
/* What is still to be resynchronised. */
void mirror_pending(struct mirror *mirror, struct regions *pending);

/* fanout.c */
/* Everyone is chosen at first. */
void fanout_gather(struct fanout *fanout, struct mirror *mirror, enum role least);
void fanout_gather_locked(struct fanout *fanout, struct mirror *mirror, enum role least);
/* Runs `act` on the chosen legs in parallel. */
void fanout_act(struct fanout *fanout,
                int (*act)(struct copy *copy, const void *context, struct error *err),
                const void *context);
/* These take offsets within the mirror. The second asks active copies in turn, and returns the one
 * that succeeded, if any. */
void fanout_submit(struct fanout *fanout, const struct block_request *request);
struct leg *fanout_ask_one(struct fanout *fanout, const struct block_request *request);
int copy_submit(const struct mirror *mirror, struct copy *copy, const struct block_request *request,
                struct error *err);
/* If a copy could not read the range, has the resync that follows its drop rewrite it. */
void fanout_mark_unreadable(struct fanout *fanout, uint64_t offset, uint64_t length);
/* Drops those that failed, by rule 2, and releases all. Succeeds if an active copy did. */
int fanout_finish(struct fanout *fanout, struct error *err);

/* record.c */
/* Writes the labels if they are out of date, by rule 3. */
int mirror_record(struct mirror *mirror, struct error *err);
/* Writes them regardless. */
int mirror_commit(struct mirror *mirror, struct error *err);
/* Writes the bitmap, unless `needed` is given and already durable. */
int mirror_store_intent(struct mirror *mirror, const struct region_span *needed, struct error *err);
int mirror_load_intent(struct mirror *mirror, struct block *disk, struct error *err);
/* Writes the bitmap. The caller holds header_lock. */
int mirror_write_bitmaps(struct mirror *mirror, struct error *err);

/* level.c */
/* Brings every copy level over the start of a held range, and says how much that was. */
int mirror_level(struct mirror *mirror, uint64_t offset, uint64_t *length, struct error *err);

/* io.c */
int mirror_submit(struct block *block, const struct block_request *request, struct error *err);
/* A flush that no user asked for. */
int mirror_flush_quietly(struct mirror *mirror);

/* sweep.c */
/* Clears the bits of regions that were idle since the last sweep, or of all. */
void mirror_sweep(struct mirror *mirror, bool all);

/* membership.c */
void mirror_promote(struct mirror *mirror);

#endif
