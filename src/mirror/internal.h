/* Internal to src/mirror. Five rules keep the copies honest:
 *
 *  1. A region's bit is durable on the copies before data is written there, and is cleared only
 *     after every listed copy has flushed it.
 *  2. An active copy is dropped only when another active copy did what it failed to do.
 *  3. A change of the roster is in the labels before the next write or flush is acknowledged.
 *  4. A copy serves reads only after the active copies' labels say that it is in sync.
 *  5. A run labels a copy that is in sync before any of its labels calls that copy stale, so no
 *     earlier run can go on with it. Only the operator's word excuses a missing one.
 *
 * Locks are taken in this order: membership, ranges, header_lock, lock. */
#ifndef JBOD_MIRROR_INTERNAL_H
#define JBOD_MIRROR_INTERNAL_H

#include "label/regions.h"
#include "mirror/mirror.h"
#include "mirror/verify.h"
#include "util/numbers.h"
#include "util/range_lock.h"

/* How long a copy's last reads took. The least counts, so that one hiccup changes nothing. */
struct latency_history {
    atomic_uint samples, recent_us[3];
    atomic_uint passed_over; /* Since it was last read. */
    _Atomic int64_t sampled_at;
};

struct copy {
    bool listed;
    struct roster_entry entry;
    enum role role;
    struct block *disk;
    unsigned users; /* Fanouts that it is in. */
    atomic_uint reads;
    struct latency_history latency_history;
    unsigned failed_reads; /* Since `failing_since`. */
    int64_t failing_since;
    unsigned free_slot;
    int64_t absent_since;
    struct regions lacks; /* While it is resyncing. */
};

/* The background thread's own. */
struct upkeep {
    int64_t swept_at, refreshed_at, checkpointed_at;
    unsigned doubts_seen; /* The writer's `changes` when the copies were last asked for doubts. */
    uint32_t region;      /* Being levelled, if `offset` is below `end`; or the next to try. */
    uint64_t offset, end, reach, region_size, work_version;
    uint64_t stuck_end; /* Where the last step that met an unreadable block ended. */
    bool pass_is_stuck, is_held_up;
    int64_t retry_at;
};

struct mirror {
    struct block block;
    struct mirror_options options;
    uint32_t region_count;
    atomic_uint traits, disk_changes_seen, turn;
    atomic_bool has_changed, needs_label_refresh;
    _Atomic int64_t trusted_until, stuck_since;
    uint64_t first_events;       /* No label had more when this run began. */
    pthread_mutex_t membership;  /* Held while a copy joins, is promoted or leaves for good. */
    struct range_lock ranges;    /* Makes every copy see overlapping writes in one order. */
    pthread_mutex_t header_lock; /* Held while labels or bitmaps are written. */
    struct upkeep upkeep;

    pthread_mutex_t lock; /* Guards the rest. */
    struct label label;   /* Without its roster, which is in `copies`. */
    struct copy copies[MAX_COPIES];
    uint64_t roster_version, written_version, recorded_version, drops;
    bool must_record; /* Until something changes, a run leaves the labels alone. */
    int64_t outage_since;

    struct regions intent, stored_intent;
    struct regions touched; /* Since the last sweep. */
    uint16_t changes_under_way[MAX_REGIONS];
    struct regions unequal; /* Active copies may differ here, after a crash or a failed write. */
    atomic_bool has_unequal;
    struct regions
        disputed; /* A copy here serves bytes that another's sum has shown to be wrong. */
    atomic_bool has_disputed;
    uint64_t work_version; /* Changes when regions are added to `unequal` or any `lacks`. */
    uint64_t resync_total, resync_copied;
    int64_t resync_began_at;
    struct error hold_up; /* While `stuck_since` is set. */
};

#define EACH_COPY(copy, mirror)                                                                    \
    for (struct copy * (copy) = (mirror)->copies; (copy) < (mirror)->copies + MAX_COPIES; (copy)++)

/* The copies that one operation works with, kept open until it ends. Each is a leg. */
struct fanout {
    struct mirror *mirror;
    size_t count;
    atomic_bool has_answer; /* From an active copy, which makes the others dispensable. */
    struct leg {
        struct copy *copy;
        enum role role; /* When the fanout was gathered. */
        bool chosen, asked;
        bool excused;    /* Its failure is no reason to drop it. */
        bool is_damaged; /* Its sums showed that, so it cannot stand in for another. */
        struct block_request request;
        struct error outcome; /* If it was asked. */
    } legs[MAX_COPIES];
};

#define EACH_LEG(one, fanout)                                                                      \
    for (struct leg * (one) = (fanout)->legs; (one) < (fanout)->legs + (fanout)->count; (one)++)

static inline bool leg_has_failed(const struct leg *leg)
{
    return leg->asked && leg->outcome.code;
}

/* What the copies hold in up to VERIFY_STEP bytes of a held range, and what to do about it. */
struct comparison {
    struct fanout fanout;
    uint64_t offset, length, copied;
    size_t blocks;
    unsigned known; /* The legs, as bits, whose sums were taken. */
    /* By block: whether the active copies may rightly differ, and the other legs that the bitmap
     * shows to lack nothing. */
    bool is_unequal[VERIFY_BLOCKS];
    uint8_t current[VERIFY_BLOCKS];
    struct plan {
        uint8_t source;  /* A leg. */
        uint8_t targets; /* Legs, as bits. */
    } plans[VERIFY_BLOCKS];
    struct block_sum sums[][VERIFY_BLOCKS]; /* By leg. */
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
void mirror_build_label(struct mirror *mirror, struct label *label);
void mirror_roster_changed(struct mirror *mirror);
void mirror_drop(struct mirror *mirror, struct copy *copy, const char *why);
void mirror_note_unequal(struct mirror *mirror, struct region_span span);
void mirror_publish_traits(struct mirror *mirror);
enum health mirror_judge_health(struct mirror *mirror);
/* What is still to be resynchronised. */
void mirror_pending(struct mirror *mirror, struct regions *pending);

/* fanout.c */
/* Everyone is chosen at first. */
void fanout_gather(struct fanout *fanout, struct mirror *mirror, enum role least);
void fanout_gather_locked(struct fanout *fanout, struct mirror *mirror, enum role least);
/* Gives the leg a request whose offset is within the mirror. */
void leg_aim(struct fanout *fanout, struct leg *leg, const struct block_request *request);
/* Sets `is_damaged` from the reply to its request. */
void leg_note_damage(struct leg *leg);
/* Sends the chosen legs their own requests, in parallel. A leg that has failed is left out. */
void fanout_send(struct fanout *fanout);
/* Aims one request at them all, and sends it. */
void fanout_submit(struct fanout *fanout, const struct block_request *request);
/* Sends to one leg, and returns its outcome. */
int leg_submit(struct fanout *fanout, struct leg *leg, const struct block_request *request);
/* Drops those that failed, by rule 2, and releases all. Succeeds if an active copy did. */
int fanout_finish(struct fanout *fanout, struct error *err);

/* reader.c */
/* Asks active copies, the best or else the first, until one succeeds. Returns whether some copy
 * could not read the range, which is excused unless it happens too often. */
bool fanout_read(struct fanout *fanout, const struct block_request *request, bool in_order);

/* record.c */
/* Writes the labels, even if nothing has changed. */
int mirror_commit(struct mirror *mirror, struct error *err);
/* Raises the event count on every copy, so that a snapshot from before shows as older. */
int mirror_refresh_labels(struct mirror *mirror, struct error *err);
/* Writes the bitmap, unless `needed` is given and already durable. */
int mirror_store_intent(struct mirror *mirror, const struct region_span *needed, struct error *err);
int mirror_load_intent(struct mirror *mirror, struct block *disk, struct error *err);
/* Writes the bitmap. The caller holds header_lock. */
int mirror_write_bitmaps(struct mirror *mirror, struct error *err);

/* compare.c */
/* Gathers a fanout of at least that role. Returns NULL without memory. */
struct comparison *comparison_begin(struct mirror *mirror, enum role least, uint64_t offset,
                                    uint64_t length);
/* Takes the sums of those `legs` that have not failed. The ones in `verified` read every block,
 * through this process if need be. The others stay unknown if their server gives no sums. */
void comparison_take_sums(struct comparison *comparison, unsigned legs, unsigned verified);
/* These return legs as bits: those that are active and have not failed; those whose block is in
 * that state; those that may differ from `leg` in it. */
unsigned comparison_active(const struct comparison *comparison);
unsigned comparison_in_state(const struct comparison *comparison, size_t block,
                             enum sum_state state);
unsigned comparison_differing(const struct comparison *comparison, size_t block, unsigned leg);
/* The active legs whose block has no sum of its own, and lacks the one that a damaged copy
 * recorded.
 */
unsigned comparison_refuted(const struct comparison *comparison, size_t block);
/* The legs that can supply the block: active ones, with a sum if any has one; or else those that
 * are catching up and provably have it. */
unsigned comparison_sources(const struct comparison *comparison, size_t block);
/* Carries out the plans. Fails if a source cannot be read, leaving that leg unblamed. */
int comparison_copy(struct comparison *comparison, struct error *err);
/* Has the copies record the sums that they had to compute. */
void comparison_adopt(struct comparison *comparison);
void comparison_note_lost(struct comparison *comparison, size_t block);
/* Has later reads of its region compare the copies. */
void comparison_note_disputed(struct comparison *comparison, size_t block);
int comparison_end(struct comparison *comparison, struct error *err);

/* heal.c */
/* Rewrites what some copy cannot read in a held range, as far as it can. Fails with EBADMSG if a
 * copy is left that would serve wrong bytes. */
int mirror_heal(struct mirror *mirror, uint64_t offset, uint64_t length, struct error *err);
/* The same for one block, which a write has changed on the copies that could read it. */
void mirror_heal_written(struct mirror *mirror, uint64_t offset);

/* level.c */
/* Brings every copy level over the start of a held range of whole sum blocks, and says how much
 * that was. EBADMSG means that only a lost block, which some copy cannot mark, is left. */
int mirror_equalise(struct mirror *mirror, uint64_t offset, uint64_t *length, uint64_t *copied,
                    struct error *err);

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
