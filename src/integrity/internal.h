/* What the files of the integrity layer share. docs/glossary.md defines the words.
 *
 * A change writes a block's data and then its sum, to two files. Syncing both at each flush would
 * double its cost, so a flush syncs only the data. A crash can therefore leave new data with an old
 * sum, or the reverse, and that looks just like damage. Four rules keep the two apart:
 *
 * 1. Before a block changes, the summary durably announces the change. The announcement stays
 *    until data and sum are both durable. After a crash such a block is suspect: if it does not
 *    match, we believe the data. unsettled.c does this for regions, and overwrites.c narrows it.
 * 2. A crash must not excuse damage that was already known. So an unreadable entry is never
 *    suspect, is durable before a caller hears of it, and ends only once new data is durable.
 * 3. A disk that comes back blank must not pass for writes that a crash dropped. So each disk that
 *    holds data has a sentinel, a byte that no crash can turn into zero. See sentinel.c.
 * 4. A write in progress also looks like a mismatch. So whoever changes a block, or concludes
 *    anything from a mismatch, holds the block in `ranges`.
 *
 * Each block has an entry in the table: a sum and a state.
 *
 *                    write, or adoption              mismatch
 *     UNKNOWN --------------------------> GOOD -------------------> DAMAGED
 *     (no sum)                            |  ^ <-------------------
 *                                         |  |     matches again
 *                  mismatch while suspect |  | adoption
 *                  (takes the sum found)  v  |       mismatch
 *                                       IN_DOUBT -----------------> UNPROVEN --> GOOD, if it
 *                                                                                matches again
 *     any state --- BLOCK_SPOIL ---> LOST
 *     any state --- a write of the whole block ---> GOOD
 *
 * DAMAGED, UNPROVEN and LOST are unreadable: a read fails, and so does a write of part of the
 * block. A write of part of a block IN_DOUBT leaves it in doubt, because the rest may be wrong.
 * Adoption is a scrub's decision to accept a block as it reads.
 *
 * Locks, in order: `choosing` or `covering`, a range, `saving`, a shard, `lock`. */
#ifndef JBOD_INTEGRITY_INTERNAL_H
#define JBOD_INTEGRITY_INTERNAL_H

#include "integrity/sum.h"
#include "integrity/summary.h"
#include "util/bytes.h"
#include "util/numbers.h"
#include "util/range_lock.h"
#include "util/thread.h"

/* The table is read and written a group of pages at a time, or part of one. Long requests are cut
 * at the groups' boundaries, so that their entries fit on the stack. */
enum {
    GROUP_PAGES = 16,
    GROUP_BLOCKS = GROUP_PAGES * PAGE_BLOCKS,
    SHARDS = 64,
    SHARD_COPIES = 4 * GROUP_PAGES,
    LOST_PATTERN_SIZE = 32
};

/* One lock for the whole table would make writers wait for each other. Instead, group N belongs to
 * shard N % SHARDS, which locks its pages and keeps copies of recent ones to save reading them. */
struct shard {
    pthread_mutex_t lock;
    uint64_t stores; /* Counts writes of its pages, to show that a loaded group is out of date. */
    uint64_t numbers[SHARD_COPIES]; /* Of the page in each copy, plus one; 0 if it is empty. */
    uint8_t (*copies)[PAGE_BYTES];
};

/* A disk's place in the data, in bytes, and its sentinel. */
struct disk_watch {
    uint64_t start, end;
    _Atomic uint64_t sentinel; /* As in the summary, but only once that is durable. */
    /* A search for a sentinel is slow, so one that failed is repeated only if the disk may have
     * gained data since. `gains` counts those occasions, and `searched` is its value at the last
     * search. */
    _Atomic uint64_t gains, searched;
    _Atomic uint64_t hint; /* Where to search first: the offset of a recent write. */
};

enum {
    /* To save syncs, a change unsettles more than it touches, but at most one part in this many. */
    LEAST_PIECES = 16,
    KEPT = 1 << 30, /* Added to a count of active changes, so that it never returns to 0. */
    NO_RANGE = -1,
};

/* The changes in one region, or in one overwrite range. */
struct use {
    uint64_t ended;  /* When the last one ended, by the clock in struct unsettled. */
    uint32_t active; /* How many are in progress. */
};

static inline bool is_in_use(struct use use, uint64_t horizon)
{
    return use.active || use.ended >= horizon;
}

/* What unsettled.c needs to decide when a region may settle. Times are values of `clock`. */
struct unsettled {
    struct region_set durable; /* The regions that the summary on the disk calls unsettled. */
    uint64_t clock;            /* Rises when a flush starts, and at each sweep. */
    uint64_t flushed;          /* The data of changes that ended before this time is durable. */
    uint64_t swept, last_end;  /* The times of the last sweep and the last change. */
    unsigned misses;           /* Changes that found their region settled, since the last sweep. */
    unsigned reach;            /* A miss unsettles 2^reach regions. */
    unsigned quiet, unflushed; /* Sweeps since a change, and since a flush. */
    unsigned active;           /* Changes in progress. */
    struct use regions[REGIONS];
};

/* What is known about the summary's overwrite ranges, place by place. */
struct overwrites {
    struct use uses[OVERWRITE_RANGES];
    bool is_durable[OVERWRITE_RANGES];
    unsigned active;                 /* Changes in progress in any of them. */
    unsigned misses, earlier_misses; /* Ranges listed since the last sweep, and just before it. */
    unsigned kept;                   /* Ranges that stay, because a change in them failed. */
    bool has_overflowed;    /* Too many had to stay, so the list is incomplete until a restart. */
    bool are_suspect;       /* They date from a crash, and their pages do not say so yet. */
    bool is_making_room;    /* New overwrites wait, while the ranges are emptied. */
    pthread_cond_t changed; /* Signalled when that ends, and when `active` reaches 0 meanwhile. */
};

struct integrity {
    struct block block;
    struct integrity_options options;
    struct block *data, *table;
    bool writable;
    uint64_t blocks, region_blocks, salt;
    uint64_t zero_sum, last_zero_sum; /* The last block may be short. */
    /* Fills a LOST block, so that it is known as lost even if its entry does not survive. */
    uint8_t lost_pattern[LOST_PATTERN_SIZE];

    struct range_lock ranges; /* In blocks. */
    struct shard shards[SHARDS];
    pthread_mutex_t choosing; /* Held to change a sentinel. */
    pthread_mutex_t covering; /* Held to raise known_pages. */
    pthread_mutex_t saving;   /* Held to write the summary. */
    struct disk_watch disks[INTEGRITY_MAX_DISKS];

    /* Copies from the summary, for those who do not hold the lock. */
    _Atomic uint64_t known_pages, epoch;
    atomic_bool any_suspect, blanked;

    atomic_bool crash_is_flushed; /* What the last crash left in the page cache is durable. */
    atomic_bool cure_has_failed;  /* See table_flush_cure. */

    /* `tick` counts sweeps, and each page records it when stored. Data that was written before
     * `flushed_tick` is durable. So entries stop being fresh without their pages being rewritten.
     */
    _Atomic uint32_t tick, flushed_tick;

    pthread_mutex_t lock; /* Guards the next four. */
    struct summary summary;
    bool unsaved; /* The summary has changes that the next sweep should write. */
    struct unsettled unsettled;
    struct overwrites overwrites;

    pthread_mutex_t starting; /* Held to start or stop the thread. */
    atomic_bool needs_upkeep;
    struct routine upkeep; /* Only its thread uses the next three. */
    int64_t next_sweep;
    uint64_t examining_epoch, examined; /* Blocks below `examined` are done in that epoch. */

    uint8_t copies[SHARDS][SHARD_COPIES][PAGE_BYTES]; /* Last, as it is large and not cleared. */
};

static inline uint64_t bytes_in(const struct integrity *layer, uint64_t first, uint64_t count)
{
    return min_u64(count * SUM_BLOCK, layer->block.size - first * SUM_BLOCK);
}

static inline uint64_t zero_sum_of(const struct integrity *layer, uint64_t block)
{
    return block + 1 == layer->blocks ? layer->last_zero_sum : layer->zero_sum;
}

/* How many of the blocks from `first` to `end` lie in the group of `first`. */
static inline uint64_t group_share(uint64_t first, uint64_t end)
{
    return min_u64(end - first, GROUP_BLOCKS - first % GROUP_BLOCKS);
}

static inline size_t disk_at(const struct integrity *layer, uint64_t offset)
{
    size_t disk = 0;
    while (layer->disks[disk].end <= offset)
        disk++;
    return disk;
}

/* table.c: the entries. */

/* These numbers are stored. */
enum entry_state {
    ENTRY_GOOD,     /* The sum is that of what was written. */
    ENTRY_UNKNOWN,  /* There is no sum, so any bytes are served. */
    ENTRY_IN_DOUBT, /* The sum is that of what a crash left. */
    ENTRY_DAMAGED,  /* The data does not match a sum that is known to be right. */
    ENTRY_UNPROVEN, /* The data does not match, and either it or the sum may be at fault. */
    ENTRY_LOST      /* A mirror had no copy to put here. */
};

struct entry {
    uint64_t sum;
    enum entry_state state;
    bool suspect; /* A crash may have come between the data and the sum. */
    bool fresh;   /* The block held no data before, and its first may not be durable yet. */
};

static inline bool entry_is_readable(struct entry entry)
{
    return entry.state < ENTRY_DAMAGED;
}

/* A private copy of the pages for some blocks of one group. To change entries:
 *
 *     table_load -> table_edit -> entry_set ... -> table_commit or table_abandon */
struct group {
    uint64_t first, count; /* In blocks. */
    uint64_t stores;       /* Its shard's count, when it was loaded. */
    size_t absent;         /* How many of the pages are all zeros in the table. */
    bool changed;
    bool in_suspect_region[GROUP_PAGES];
    uint8_t pages[GROUP_PAGES][PAGE_BYTES];
};

int table_load(struct integrity *layer, uint64_t first, uint64_t count, struct group *group,
               struct error *err);
/* Locks a loaded group's shard, and loads it again if another thread has stored pages since. After
 * success the caller must unlock it, with table_commit or table_abandon. */
int table_edit(struct integrity *layer, struct group *group, struct error *err);
/* Writes the pages if they changed, without a sync. `allocate` also writes absent ones, so that
 * they take their space. */
int table_commit(struct integrity *layer, struct group *group, bool allocate, struct error *err);
void table_abandon(struct integrity *layer, struct group *group);
struct entry entry_get(const struct integrity *layer, const struct group *group, uint64_t block);
void entry_set(const struct integrity *layer, struct group *group, uint64_t block,
               struct entry entry);
/* Flushes the table after an entry has become readable or unreadable. If that fails, the disk may
 * have an unreadable one, which a crash would bring back over any later write. So `cure_has_failed`
 * makes every change flush the table from then on. */
int table_flush_cure(struct integrity *layer, struct error *err);
/* Whether changing the group's blocks needs an overwrite range. If not, fresh entries will do. */
bool table_needs_overwrite_range(const struct integrity *layer, const struct group *group);
/* Stores the blocks' pages as they load, so that the entries that are suspect now stay so. */
int table_store_suspicion(struct integrity *layer, uint64_t first, uint64_t end, struct error *err);
/* Counts the blocks from `first`, up to `end`, whose pages are known to be absent. */
int table_absent_run(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                     struct error *err);
/* Makes the blocks UNKNOWN, in a layer that is being opened. No page of theirs may be below
 * known_pages. */
int table_erase(struct integrity *layer, uint64_t first, uint64_t end, struct error *err);

/* unsettled.c: saving the summary, and rule 1. */

/* Writes the summary durably. */
int unsettled_save(struct integrity *layer, struct error *err);

/* A change in progress. */
struct intent {
    uint64_t first, end; /* In blocks. */
    bool overwrites;     /* Some of them hold data. They must then lie in one group. */
    int place;           /* Of its overwrite range, or NO_RANGE. unsettled_enter sets it. */
};

/* These two surround a change. When the first succeeds, rule 1 allows the change. */
int unsettled_enter(struct integrity *layer, struct intent *intent, struct error *err);
void unsettled_leave(struct integrity *layer, const struct intent *intent);
/* For an entered change that failed, and may have left the data without its sums. Its blocks never
 * settle, so the next start finds them suspect. */
void unsettled_keep(struct integrity *layer, const struct intent *intent);
/* Flushes the data, and notes which changes that covered. */
int unsettled_flush(struct integrity *layer, struct error *err);
/* Called once a second. Settles the regions that are flushed, and idle since the sweep before. */
int unsettled_sweep(struct integrity *layer, struct error *err);
/* Flushes and settles everything. No change may be in progress. */
int unsettled_settle_all(struct integrity *layer, struct error *err);
/* Responds to a crash, and returns whether any region was unsettled. No change may be in progress.
 */
bool unsettled_make_suspect(struct integrity *layer);

/* overwrites.c: the summary's overwrite ranges. The caller holds `lock`. */

/* Returns the place of a range that covers the blocks, which it lists if need be. NO_RANGE means
 * that the idle ranges must be dropped first. */
int overwrites_cover(struct integrity *layer, uint64_t first, uint64_t end);
bool overwrites_include(const struct integrity *layer, uint64_t block);
/* Adds the regions in which the ranges lie to `set`. */
void overwrites_add_regions(const struct integrity *layer, struct region_set *set);
/* A range is idle if it has had no change since `horizon`. Before it is dropped, the data and sums
 * of earlier changes must be durable. */
bool overwrites_any_idle(const struct integrity *layer, uint64_t horizon);
void overwrites_drop_idle(struct integrity *layer, uint64_t horizon);
void overwrites_keep(struct integrity *layer, int place);

/* measure.c: what the data holds. */

/* What reading one block showed. FOUND_NOTHING means that it was not read. */
struct finding {
    uint64_t sum;
    enum { FOUND_NOTHING, FOUND_BYTES, FOUND_LOST_PATTERN, FOUND_BAD_SECTOR } kind;
};

bool measure_is_lost_pattern(const struct integrity *layer, const uint8_t *bytes, uint64_t size);
void measure_bytes(const struct integrity *layer, uint64_t first, uint64_t count,
                   const uint8_t *bytes, struct finding *findings);
/* Reads the blocks. A bad sector is a finding, not a failure. `expect_holes` makes it ask for holes
 * first, to save reading them. */
int measure_disk(struct integrity *layer, uint64_t first, uint64_t count, bool expect_holes,
                 struct finding *findings, struct error *err);
/* Counts the blocks from `first`, up to `end`, that are all holes, or else none of them a hole. */
int measure_extent(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run, bool *hole,
                   struct error *err);

/* verify.c: data against entries. */

int verify_read(struct integrity *layer, const struct block_request *request, struct error *err);
/* Reads blocks of one group, whose range the caller holds. */
int verify_held(struct integrity *layer, uint64_t first, uint64_t count, uint8_t *bytes,
                struct error *err);
/* Answers BLOCK_SUMS for blocks of one group. */
int verify_sums(struct integrity *layer, uint64_t first, uint64_t count, bool read_all, bool adopt,
                struct block_sum *sums, struct error *err);

/* query.c: questions about long ranges. */

int query_extent(struct integrity *layer, const struct block_request *request, struct error *err);
int query_doubt(struct integrity *layer, uint64_t first, uint64_t end, struct block_range *doubt,
                struct error *err);
/* Counts the blocks from `first`, up to `end`, that have no page and either no sum or no data. */
int query_vacant_run(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                     struct error *err);

/* coverage.c: giving sums to data that has none. */

/* Notes that these blocks are being adopted. With `is_hole`, which query_extent must have shown, it
 * also gives them the sum of zeros. */
int coverage_extend(struct integrity *layer, uint64_t first, uint64_t end, bool is_hole,
                    struct error *err);
/* These three are for a layer that is being opened. */
int coverage_forget(struct integrity *layer, uint64_t first, uint64_t end, struct error *err);
int coverage_grow(struct integrity *layer, uint64_t old_size, struct error *err);
void coverage_adopt_new_space(struct integrity *layer, uint64_t old_size);

/* sentinel.c: rule 3. */

/* Locks the blocks of a change in `ranges`. If the change would zero a sentinel, it first chooses
 * another. */
int sentinel_lock_range(struct integrity *layer, const struct block_request *change,
                        struct range_hold *hold, struct error *err);
void sentinel_note_write(struct integrity *layer, const struct block_request *write);
/* Tries to find one for each disk that has none. */
void sentinel_choose_missing(struct integrity *layer);
/* Fails unless each disk with `is_stranger` has the right data in its sentinel's block. */
int sentinel_check_unknown_disks(struct integrity *layer, struct error *err);
/* Sets `blanked` if a disk's sentinel reads as zero. */
int sentinel_check(struct integrity *layer, struct error *err);

/* change.c: writes, zeros, trims and BLOCK_SPOIL. */

int change_submit(struct integrity *layer, const struct block_request *request, struct error *err);

/* upkeep.c: the thread that sweeps, and examines what a crash left. */

void upkeep_init(struct integrity *layer);
void upkeep_ensure(struct integrity *layer);
void upkeep_stop(struct integrity *layer);

#endif
