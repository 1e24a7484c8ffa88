/* Internal to src/mirror.
 *
 * A write cannot reach several disks at one instant. A crash or a failed disk leaves the copies
 * different, and reading the wrong one would return old data. So every copy stores two records:
 * its label says which copies are in sync, and the write-intent bitmap says in which regions the
 * copies may differ. Five rules keep those records true:
 *
 *  1. A region's bit is durable on the copies before data is written there, and is cleared only
 *     after every listed copy has flushed that data. So after a crash, the regions in the bitmap
 *     are the only ones that need comparing. (io.c, intent.c, sweep.c)
 *  2. An active copy is dropped only when another active copy did what it failed to do. So some
 *     active copy always has every acknowledged write. (fanout.c)
 *  3. A change of the roster is in the labels before the next write or flush is acknowledged. So
 *     a copy that missed a write cannot pass for in sync at the next start. (io.c, record.c)
 *  4. A copy serves reads only after the active copies' labels say that it is in sync. So the
 *     next start knows of every copy that a client has read from. (membership.c)
 *  5. Before any label of a new writer calls a copy stale that was in sync, the writer labels
 *     that copy itself. So an earlier writer that still runs cannot go on with that copy alone.
 *     A start goes on without a copy only if the operator says so, or if the handover shows that
 *     another has every write. (mirror_fence, mirror_take_over)
 *
 * A volume has five more, in majority.c, and three for its snapshots, in edit.c.
 *
 * Locks are taken in this order: editing, membership, ranges, header_lock, seat_lock, lock. */
#ifndef JBOD_MIRROR_INTERNAL_H
#define JBOD_MIRROR_INTERNAL_H

#include "delta/port.h"
#include "delta/source.h"
#include "label/regions.h"
#include "mirror/mirror.h"
#include "mirror/snapshots.h"
#include "mirror/verify.h"
#include "util/numbers.h"
#include "util/range_lock.h"
#include "util/thread.h"

/* How long a copy's last reads took. The least counts, so that one hiccup changes nothing. */
struct latency_history {
    atomic_uint samples, recent_us[3];
    atomic_uint passed_over; /* Reads that went elsewhere since this slow copy was last tried. */
    _Atomic int64_t sampled_at;
};

/* One member, as its mirror sees it. */
struct copy {
    bool listed; /* It is in the roster. Otherwise this element of `copies` is free. */
    struct roster_entry entry;
    enum role role;
    bool is_seated;          /* Its role is ROLE_ABSENT, yet it gets labels; see seat.c. */
    struct id briefed;       /* Of a witness: the manifest that it has been given. */
    bool is_missed;          /* A witness whose absence has been announced. */
    atomic_bool *is_current; /* See struct arrival. */
    struct block *disk;
    unsigned users;    /* The fanouts that it is in. They keep `disk` open. */
    atomic_uint reads; /* The reads that it is serving. */
    struct latency_history latency_history;
    unsigned failed_reads; /* Since `failing_since`. */
    int64_t failing_since;
    unsigned free_slot; /* Which of its two label slots is to be written next. */
    int64_t absent_since;
    struct regions lacks; /* What a resync has yet to give it. */
    /* Not 0 while it is JOINING and waits for the snapshots. New for each such wait. */
    uint64_t catch_up;
    unsigned failed_catch_ups;
};

/* How far a new copy's layers are known to be sound. It outlasts the plans of a catch-up. */
struct reviewed {
    struct id member, layer;
    uint64_t offset;
};

/* The state of upkeep.c and resync.c. Only the background thread uses it. */
struct upkeep {
    int64_t cleared_at, refreshed_at, checkpointed_at, settled_at, catch_up_at;
    unsigned doubts_seen; /* The writer's `changes` when the copies were last asked for doubts. */
    uint32_t region; /* The region being equalised if `offset` < `end`, or else the next to try. */
    uint64_t offset, end; /* What is left of the stretch of regions being equalised. */
    uint64_t reach;       /* The most bytes that the next step may cover. */
    uint64_t region_size, work_version; /* The mirror's, when that stretch was chosen. */
    uint64_t stuck_end; /* Where the last step that met an unreadable block ended. */
    bool pass_is_stuck, is_held_up, preparation_has_failed;
    int64_t retry_at;
    struct catch_up *catch_up; /* See catch_up.c. */
    struct reviewed reviewed;
    struct block_range unfreed; /* What mirror_free_room has yet to go through. */
};

struct mirror {
    struct block block;
    struct mirror_options options;
    uint32_t region_count;
    atomic_uint traits, disk_changes_seen, turn;
    _Atomic uint64_t last_read_offset;
    atomic_bool has_changed, needs_label_refresh, needs_idle_flush;
    atomic_bool needs_majority;     /* As in `label`. */
    _Atomic int64_t minority_since; /* 0 unless too few voters are live. */
    _Atomic int64_t trusted_until, stuck_since;
    uint64_t first_events;       /* The highest event count when this writer started. */
    pthread_mutex_t editing;     /* Held to change the snapshots, and to promote a copy. */
    pthread_mutex_t membership;  /* Held while a copy joins, is promoted or leaves for good. */
    struct range_lock ranges;    /* Makes every copy see overlapping writes in one order. */
    pthread_mutex_t header_lock; /* Held while labels or bitmaps are written. */
    pthread_mutex_t seat_lock;   /* Held while a seated member is written. */
    struct upkeep upkeep;

    pthread_mutex_t lock; /* Guards the rest. */
    struct label label;   /* Without its roster, which is in `copies`. */
    struct copy copies[MAX_COPIES];
    uint64_t roster_version;  /* Rises with each change of the roster in memory. */
    uint64_t written_version; /* The roster that is in at least one label slot of each copy. */
    _Atomic uint64_t recorded_version; /* The roster that is in both slots. */
    uint64_t votes_version;            /* The first roster with the present voters. */
    struct label last_label; /* Of a volume: the last that was recorded, for its witnesses. */
    /* The one that `label` names; NULL if it names none, or if no copy has it. Its pointer changes
     * only under `editing` too. */
    struct manifest *manifest;
    atomic_bool is_unsettled; /* The active copies may have another manifest beside that one. */
    uint64_t catch_ups;
    uint64_t drops;
    bool must_record; /* False until a takeover or a change, so that a reader writes no label. */
    int64_t outage_since;

    struct regions intent;        /* The bitmap as it should be. */
    struct regions stored_intent; /* The bits that are known to be durable on the copies. */
    struct regions touched;       /* Changed since the last sweep. */
    uint32_t misses;              /* Since then too; see intent.c. */
    uint16_t changes_under_way[MAX_REGIONS];
    struct regions unequal; /* Active copies may differ here, after a crash or a failed write. */
    atomic_bool has_unequal;
    atomic_bool has_failed_change; /* A change or flush failed since the resync last flushed. */
    bool has_cramped_arrival;      /* And mirror_free_room has yet to hear of it. */
    /* Here one copy would serve bytes that another copy's sum has shown to be wrong. */
    struct regions disputed;
    atomic_bool has_disputed;
    uint64_t work_version; /* Changes when regions are added to `unequal` or any `lacks`. */
    uint64_t resync_total, resync_copied;
    int64_t resync_began_at;
    struct error hold_up;  /* While `stuck_since` is set. */
    struct error obstacle; /* See mirror_note_obstacle. */
    int64_t obstacle_since, obstacle_until;
};

#define EACH_COPY(copy, mirror)                                                                    \
    for (struct copy * (copy) = (mirror)->copies; (copy) < (mirror)->copies + MAX_COPIES; (copy)++)

/* One operation on several copies. It is used in three steps: fanout_gather picks the copies and
 * keeps them open, requests are sent to some or all of them, and fanout_finish drops those that
 * failed. Each copy's share is a leg. */
struct fanout {
    struct mirror *mirror;
    size_t count;
    atomic_bool has_answer; /* An active copy has answered, so the others are dispensable. */
    bool was_overtaken; /* It failed, though a copy answered that has just ceased to be active. */
    uint64_t drop_version; /* The `roster_version` after this fanout dropped a copy, or 0. */
    struct leg {
        struct copy *copy;
        enum role role;    /* When the fanout was gathered. */
        bool chosen;       /* The next fanout_send includes it. */
        bool asked;        /* It has been sent a request, so `outcome` is valid. */
        bool is_blameless; /* Its failure is no reason to drop it. */
        bool is_damaged; /* Its sums showed an unreadable block, so it cannot stand in for another.
                          */
        struct block_request request;
        struct error outcome;
    } legs[MAX_COPIES];
};

#define EACH_LEG(one, fanout)                                                                      \
    for (struct leg * (one) = (fanout)->legs; (one) < (fanout)->legs + (fanout)->count; (one)++)

static inline bool leg_has_failed(const struct leg *leg)
{
    return leg->asked && leg->outcome.code;
}

/* What each copy holds in up to VERIFY_STEP bytes, and what is to be copied where. The caller
 * holds that range in `ranges`. A set of legs is a mask, with bit i for fanout.legs[i]. */
struct comparison {
    struct fanout fanout;
    uint64_t offset, length, copied;
    size_t blocks;
    unsigned known; /* The legs whose sums were taken. */
    /* For each block: whether a crash or a failed write may have left the active copies
     * different. */
    bool is_unequal[VERIFY_BLOCKS];
    /* For each block: the resyncing legs that, by the bitmap, do not lack it. */
    uint8_t current[VERIFY_BLOCKS];
    struct plan {
        uint8_t source;  /* The index of the leg to read. */
        uint8_t targets; /* The set of legs to write. */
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

static inline unsigned copy_bit(const struct mirror *mirror, const struct copy *copy)
{
    return 1U << (copy - mirror->copies);
}

static inline bool copy_is_witness(const struct copy *copy)
{
    return copy->listed && copy->entry.state == COPY_WITNESS;
}

/* Each file calls only those above it in this list. */

/* majority.c. The caller holds `lock`. */
unsigned mirror_voters(struct mirror *mirror);
/* The members that can be sent a label now. */
unsigned mirror_live_members(struct mirror *mirror);
/* The last moment at which a majority of the voters is still within its trust period. */
int64_t mirror_majority_trust(struct mirror *mirror);
/* Whether labels could still be recorded without `leaver`, which may take its vote with it. */
bool mirror_keeps_majority(struct mirror *mirror, const struct copy *leaver, bool takes_vote);
/* Until they are, the voters must not change again. */
bool mirror_votes_are_recorded(struct mirror *mirror);
/* Fails with ENOTCONN, or with ESTALE if the writer is deposed. */
int mirror_fail_for_minority(struct mirror *mirror, struct error *err);

/* state.c. The caller holds `lock`. */
struct copy *mirror_find(struct mirror *mirror, const struct id *member);
/* Finds the element of `copies` that the arrival is to use, or gives NULL and an error. */
struct copy *mirror_find_slot(struct mirror *mirror, const struct arrival *arrival,
                              struct error *err);
void copy_assign_disk(struct mirror *mirror, struct copy *copy, const struct arrival *arrival,
                      enum role role);
/* Fails with EBUSY if the mirror has no other working copy. */
int mirror_check_not_last_copy(struct mirror *mirror, const struct copy *leaver, struct error *err);
/* Call it before the roster gains a copy. */
void mirror_expect_second_copy(struct mirror *mirror);
/* Announces that a witness has gone, for the reason `why`, or with NULL that it is back. */
void mirror_note_witness(struct mirror *mirror, struct copy *copy, const char *why);
/* Counts the listed copies whose role is `least` or higher. A witness is no copy. */
size_t mirror_count(struct mirror *mirror, enum role least);
/* Whether every listed copy is active, and no region is unequal. */
bool mirror_copies_are_equal(struct mirror *mirror);
void copy_set_role(struct copy *copy, enum role role);
void mirror_build_label(struct mirror *mirror, struct label *label);
void mirror_roster_changed(struct mirror *mirror);
/* Likewise, when the voters have changed too. */
void mirror_votes_changed(struct mirror *mirror);
/* Gives a JOINING copy the changes from now on, and has it resynced. */
void mirror_start_resync(struct mirror *mirror, struct copy *copy);
/* Makes a copy that is not active JOINING, until it has been given the snapshots. */
void mirror_await_catch_up(struct mirror *mirror, struct copy *copy);
void mirror_drop(struct mirror *mirror, struct copy *copy, const char *why);
/* Schedules the regions of `span` that are in the bitmap for equalising. */
void mirror_note_unequal(struct mirror *mirror, struct region_span span);
/* Works out the mirror's traits and trust period from those of its copies. */
void mirror_publish_traits(struct mirror *mirror);
enum health mirror_judge_health(struct mirror *mirror);
/* The same, leaving out the witnesses. */
enum health mirror_judge_copies(struct mirror *mirror);
/* Gives the regions that are still to be equalised. */
void mirror_pending(struct mirror *mirror, struct regions *pending);
/* Notes why the copies in sync keep any resync from going on. If that is noted again and again,
 * whoever waits for the resync is told. It takes `lock` itself. */
void mirror_note_obstacle(struct mirror *mirror, const struct error *why);

/* fanout.c */
/* Makes a chosen leg of each copy whose role is `least` or higher. */
void fanout_gather(struct fanout *fanout, struct mirror *mirror, enum role least);
void fanout_gather_locked(struct fanout *fanout, struct mirror *mirror, enum role least);
/* Chooses just `legs`, which are bits. */
void fanout_choose(struct fanout *fanout, unsigned legs);
/* Gives the leg a copy of `request`, with the offset moved from the mirror's data to the disk. */
void leg_aim(struct fanout *fanout, struct leg *leg, const struct block_request *request);
/* Sets the leg's `is_damaged` if its reply to BLOCK_SUMS shows an unreadable block. */
void leg_note_damage(struct leg *leg);
/* Sends the chosen legs their own requests, in parallel. A leg that has failed is left out. */
void fanout_send(struct fanout *fanout);
/* Sends the same request to all chosen legs. */
void fanout_submit(struct fanout *fanout, const struct block_request *request);
/* Sends to one leg, and returns its outcome. */
int leg_submit(struct fanout *fanout, struct leg *leg, const struct block_request *request);
/* Ends the fanout, and drops the copies that failed as far as rule 2 allows. Succeeds if an
 * active copy did. */
int fanout_finish(struct fanout *fanout, struct error *err);

/* Ends a fanout without judging its legs. */
void fanout_release(struct fanout *fanout);

/* reader.c */
/* Asks one active copy after another until one succeeds: the least busy first, or with `in_order`
 * in the roster's order. Returns whether some copy could not read the range. Such a copy is not
 * dropped unless that happens too often. */
bool fanout_read(struct fanout *fanout, const struct block_request *request, bool in_order);

/* seat.c */
/* `label` has been written to the members in `stored`. If those are too few of `voters`, this
 * writes it to seated members too, and fails unless that makes a majority (rule 7). */
int mirror_complete_majority(struct mirror *mirror, struct label *label, unsigned voters,
                             unsigned stored, struct error *err);

/* record.c */
/* Writes the labels, even if nothing has changed. */
int mirror_commit(struct mirror *mirror, struct error *err);
/* Raises the event count on every copy, so that a backup taken earlier shows as older. */
int mirror_refresh_labels(struct mirror *mirror, struct error *err);
/* Writes the bitmap, unless `needed` is given and already durable. */
int mirror_store_intent(struct mirror *mirror, const struct region_span *needed, struct error *err);
/* Adds the bitmap that is stored on `disk` to the one in memory. */
int mirror_load_intent(struct mirror *mirror, struct block *disk, struct error *err);
/* Writes the bitmap. The caller holds header_lock. */
int mirror_write_bitmaps(struct mirror *mirror, struct error *err);

/* compare.c */
/* Starts on the copies whose role is `least` or higher. Returns NULL without memory. */
struct comparison *comparison_begin(struct mirror *mirror, enum role least, uint64_t offset,
                                    uint64_t length);
/* Takes the sums of those `legs` that have not failed. A leg in `verified` reads every block to
 * do so, over the network if its server gives no sums. Any other leg reports its recorded sums,
 * and stays out of `known` if its server gives none. */
void comparison_take_sums(struct comparison *comparison, unsigned legs, unsigned verified);
/* The legs that are active and have not failed. */
unsigned comparison_active(const struct comparison *comparison);
/* The legs whose sum of `block` is in that state. */
unsigned comparison_in_state(const struct comparison *comparison, size_t block,
                             enum sum_state state);
/* The legs that are not known to hold the same bytes in `block` as `leg` does. */
unsigned comparison_differing(const struct comparison *comparison, size_t block, unsigned leg);
/* The active legs whose bytes in `block` are shown to be wrong. For example, copy A is damaged
 * there but still knows the block's sum. Copy B keeps no sums, and its bytes give another sum. B
 * is then refuted, and must not be read or copied from. */
unsigned comparison_refuted(const struct comparison *comparison, size_t block);
/* The legs that can supply `block`. The first of these groups that has a leg is the answer:
 * active legs with a recorded sum; active legs that are readable and not refuted; legs that
 * match the sum which a damaged copy recorded; resyncing legs that do not lack the block. */
unsigned comparison_sources(const struct comparison *comparison, size_t block);
/* Carries out the plans. Fails if a source cannot be read, which does not get that copy dropped. */
int comparison_copy(struct comparison *comparison, struct error *err);
/* Has the copies record the sums that they had to compute. */
void comparison_adopt(struct comparison *comparison);
void comparison_note_lost(struct comparison *comparison, size_t block);
/* Makes later reads in the block's region compare the copies, so that no refuted one is served. */
void comparison_note_disputed(struct comparison *comparison, size_t block);
int comparison_end(struct comparison *comparison, struct error *err);

/* intent.c. The caller holds `lock`. */
/* Sets the bits for a change, in memory, and keeps them set until it leaves. */
void mirror_enter_regions(struct mirror *mirror, struct region_span span);
void mirror_leave_regions(struct mirror *mirror, struct region_span span, bool has_succeeded);

/* heal.c */
/* Rewrites what some copy cannot read in a held range, as far as it can. Fails with EBADMSG if a
 * copy is left that would serve wrong bytes. */
int mirror_heal(struct mirror *mirror, uint64_t offset, uint64_t length, struct error *err);
/* Heals one block, after a write has changed it only on the copies that could read it. */
void mirror_heal_written(struct mirror *mirror, uint64_t offset);

/* reserve.c; `targets` are legs, as bits. */
/* Gives the targets the hole of `length` bytes at the start of the range, or as much of it as is
 * reserved alike. Returns how much that was. */
uint64_t comparison_copy_hole(struct comparison *comparison, unsigned targets, uint64_t length);
/* After comparison_copy: reserves on the targets the zeros that take space on their source. */
void comparison_reserve_zeros(struct comparison *comparison, unsigned targets);

/* equalise.c */
/* Makes the copies the same over the start of a held range of whole sum blocks, and sets `*length`
 * to how much that was. EBADMSG means that all is done except for a lost block, which a copy
 * without sums has no way to record as lost. */
int mirror_equalise(struct mirror *mirror, uint64_t offset, uint64_t *length, uint64_t *copied,
                    struct error *err);
/* Returns the length of the hole that every active copy has at the start. If there is none, `*data`
 * says for how long there is none. */
uint64_t comparison_find_hole(struct comparison *comparison, uint64_t length, uint64_t *data);

/* room.c */
/* Takes one step of trimming the copies that are behind. Returns false if there is none to take. */
bool mirror_free_room(struct mirror *mirror);

/* io.c */
int mirror_submit(struct block *block, const struct block_request *request, struct error *err);
/* A flush that no user asked for. */
int mirror_flush_internally(struct mirror *mirror, struct error *err);
int mirror_flush_quietly(struct mirror *mirror);

/* sweep.c */
/* Clears the bits of regions that were idle since the last sweep, or of all. */
void mirror_clear_bits(struct mirror *mirror, bool all);

/* voters.c. The caller holds `membership`. */
/* A copy cannot join while the writer lacks a majority even with it, or has a loss to report. So it
 * gets a seat until that is over. Returns whether it has. */
bool mirror_seat_if_needed(struct mirror *mirror, const struct arrival *arrival);
/* Readies the header of a disk that is about to join. */
int mirror_prepare_header(struct mirror *mirror, const struct arrival *arrival, struct error *err);
/* Takes the next step, if any, towards a vote for every member that is ready. */
void mirror_settle_votes(struct mirror *mirror);

/* grow.c: mirror_reshape. `also` is optional, and is called under `lock` as the shape changes. */
int mirror_reshape_with(struct mirror *mirror, const struct label *model,
                        void (*also)(struct mirror *mirror, void *context), void *context,
                        struct error *err);

/* calls.c: LAYER requests to a volume's copies. */

/* Calls each chosen leg that has not failed, in parallel, and notes the outcomes. */
void fanout_call(struct fanout *fanout,
                 int (*call)(struct port *port, void *context, size_t leg, struct error *err),
                 void *context);
/* Gives every active copy the order, and drops those that fail, as far as rule 2 allows. With
 * `may_refuse`, a copy that is merely busy or full is not dropped, and its refusal is the result.
 */
int mirror_order_copies(struct mirror *mirror, struct layer_request order,
                        const struct manifest *body, bool may_refuse, struct error *err);

/* One layer on the active legs of a fanout, which must outlast it. */
struct mirror_source {
    struct source source;
    struct remote_port ports[MAX_COPIES];
};

/* `legs` are bits. */
void mirror_source_init(struct mirror_source *source, const struct fanout *fanout, unsigned legs,
                        const struct id *layer, unsigned flags);

/* edit.c */

/* A change of the manifest, which holds `editing` from its beginning to its end. */
struct edit {
    struct mirror *mirror;
    struct manifest *manifest;
    bool rolls_back;
};

int edit_begin(struct edit *edit, struct mirror *mirror, struct error *err);
int edit_propose(struct edit *edit, bool force, struct error *err);
/* Writes the label. After a failure, a later label may still record the edit. */
int edit_commit(struct edit *edit, struct error *err);
/* Records `hides_own_writes` for the base at once, apart from the rest of the edit. */
int edit_mark_base(const struct edit *edit, struct error *err);
/* Follows every edit_begin, even one that failed. Returns `rc`. */
int edit_end(struct edit *edit, int rc);
/* Records the labels, finishes any rollback, and has the copies settle. The caller holds `editing`.
 */
int mirror_settle(struct mirror *mirror, struct error *err);

/* catch_up.c: takes one step for a copy that waits for snapshots. Returns false if there is none.
 */
bool mirror_catch_up(struct mirror *mirror, uint64_t *copied);
void mirror_forget_catch_up(struct mirror *mirror);

/* membership.c: makes active each copy whose resync has ended, and removes the member that it
 * replaces. */
void mirror_promote(struct mirror *mirror);

#endif
