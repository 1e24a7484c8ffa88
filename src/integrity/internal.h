/* What the files of the integrity layer share.
 *
 * Data and sums are written apart, and a flush syncs only the data. Four rules make that safe:
 *
 * 1. A region is durably marked before it changes, and stays so until its data and its sums are
 *    durable. After a crash the blocks of marked regions are suspect: a mismatch is no damage.
 * 2. The last three states below are never suspect. They are durable before anyone is told, and end
 *    only after the new data is durable.
 * 3. Each disk that holds data has a sentinel, a byte that is not zero whatever a crash leaves. So
 * a blank disk is not taken for writes that a crash dropped.
 * 4. Whoever changes a block, or concludes anything from a mismatch, holds its range.
 *
 *     entry          its block reads          after a mismatch    a write of a part makes it
 *     UNKNOWN        always                                       GOOD
 *     GOOD           if it matches            DAMAGED             GOOD
 *     UNVOUCHED      if it matches            UNPROVEN            UNVOUCHED
 *     either, when   always                   UNVOUCHED, with
 *       suspect                               the sum found
 *     DAMAGED        if it matches again                          (fails)
 *     UNPROVEN       likewise, but its sum may be wrong too       (fails)
 *     LOST           never                                        (fails)
 *
 * A whole write makes any of them GOOD, and so does adoption, if the block reads.
 *
 * Locks, in order: `appointing` or `covering`, a range, a shard or `saving`, `lock`. */
#ifndef JBOD_INTEGRITY_INTERNAL_H
#define JBOD_INTEGRITY_INTERNAL_H

#include "integrity/sum.h"
#include "integrity/summary.h"
#include "util/bytes.h"
#include "util/numbers.h"
#include "util/range_lock.h"
#include "util/thread.h"

enum {
    BATCH_PAGES = 16,
    BATCH_BLOCKS = BATCH_PAGES * PAGE_BLOCKS,
    SHARDS = 64,
    SHARD_COPIES = 4 * BATCH_PAGES,
    POISON_SIZE = 32
};

/* Guards the pages of every SHARDS-th batch, and has copies of some. */
struct shard {
    pthread_mutex_t lock;
    uint64_t stores;
    uint64_t numbers[SHARD_COPIES]; /* One more than the page's, or 0. */
    uint8_t (*copies)[PAGE_BYTES];
};

struct disk_watch {
    uint64_t start, end;
    _Atomic uint64_t sentinel; /* The durable one. */
    /* How often it may have gained data, and how often it had at the last search for a sentinel. */
    _Atomic uint64_t gains, searched;
    _Atomic uint64_t hint; /* Where data was last written while it had none. */
};

struct unsettled {
    struct region_set durable;
    uint64_t clock;            /* Rises when a flush starts, and at each sweep. */
    uint64_t flushed;          /* Changes that ended before this time are durable. */
    uint64_t swept, last_end;  /* The times of the last sweep and the last change. */
    unsigned misses, reach;    /* A miss marks 2^reach regions. */
    unsigned quiet, unflushed; /* Sweeps since a change, and since a flush. */
    struct {
        uint64_t ended;
        uint32_t active;
    } regions[REGIONS];
};

struct integrity {
    struct block block;
    struct integrity_options options;
    struct block *data, *table;
    bool writable;
    uint64_t blocks, region_blocks, salt;
    uint64_t zero_sum, last_zero_sum; /* The last block may be short. */
    uint8_t poison[POISON_SIZE];      /* Fills a spoiled block, in case its entry is lost. */

    struct range_lock ranges; /* In blocks. */
    struct shard shards[SHARDS];
    pthread_mutex_t appointing, covering, saving;
    struct disk_watch disks[INTEGRITY_MAX_DISKS];

    /* Copies from the summary, for those who do not hold the lock. */
    _Atomic uint64_t known_pages, epoch;
    atomic_bool any_suspect, blanked;

    pthread_mutex_t lock; /* Guards the next three. */
    struct summary summary;
    bool unsaved;
    struct unsettled unsettled;

    pthread_mutex_t starting;
    atomic_bool needs_upkeep;
    struct routine upkeep; /* Its thread owns the rest. */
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

/* How many of the blocks from `first` to `end` lie in the batch of `first`. */
static inline uint64_t batch_share(uint64_t first, uint64_t end)
{
    return min_u64(end - first, BATCH_BLOCKS - first % BATCH_BLOCKS);
}

static inline size_t disk_at(const struct integrity *layer, uint64_t offset)
{
    size_t disk = 0;
    while (layer->disks[disk].end <= offset)
        disk++;
    return disk;
}

/* table.c: the entries. */

enum entry_state {
    ENTRY_GOOD,
    ENTRY_UNKNOWN,
    ENTRY_UNVOUCHED,
    ENTRY_DAMAGED,
    ENTRY_UNPROVEN,
    ENTRY_LOST
};

struct entry {
    uint64_t sum;
    enum entry_state state;
    bool suspect;
};

static inline bool entry_is_readable(struct entry entry)
{
    return entry.state < ENTRY_DAMAGED;
}

/* The pages for some blocks of one batch. */
struct batch {
    uint64_t first, count;
    uint64_t stores; /* Its shard's, when it was loaded. */
    size_t absent;   /* Pages that are not in the table. */
    bool changed;
    uint8_t pages[BATCH_PAGES][PAGE_BYTES];
};

int table_load(struct integrity *layer, uint64_t first, uint64_t count, struct batch *batch,
               struct error *err);
/* Locks a loaded batch and brings it up to date. After success, one of the next two must follow. */
int table_edit(struct integrity *layer, struct batch *batch, struct error *err);
/* `allocate` stores even pages that could stay absent. */
int table_commit(struct integrity *layer, struct batch *batch, bool allocate, struct error *err);
void table_abandon(struct integrity *layer, struct batch *batch);
struct entry entry_get(const struct integrity *layer, const struct batch *batch, uint64_t block);
void entry_set(const struct integrity *layer, struct batch *batch, uint64_t block,
               struct entry entry);
/* Counts the blocks from `first`, up to `end`, whose pages are known to be absent. */
int table_absent_run(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                     struct error *err);
/* Makes the blocks UNKNOWN, in a layer that is being opened. No page of theirs may be below
 * known_pages. */
int table_erase(struct integrity *layer, uint64_t first, uint64_t end, struct error *err);

/* marks.c: the summary, and rule 1. */

int unsettled_save(struct integrity *layer, struct error *err);
int unsettled_enter(struct integrity *layer, uint64_t first, uint64_t end, struct error *err);
void unsettled_leave(struct integrity *layer, uint64_t first, uint64_t end);
/* For entered blocks whose data may have changed without their sums. They stay marked, so the next
 * start finds them suspect. */
void unsettled_pin(struct integrity *layer, uint64_t first, uint64_t end);
int unsettled_flush(struct integrity *layer, struct error *err);
/* Unmarks what has been idle since the sweep before. */
int unsettled_sweep(struct integrity *layer, struct error *err);
int unsettled_clear(struct integrity *layer, struct error *err);
/* Returns whether anything was marked. No change may be in progress. */
bool unsettled_make_suspect(struct integrity *layer);

/* measure.c: what the data holds. */

struct finding {
    uint64_t sum;
    enum { FOUND_NOTHING, FOUND_BYTES, FOUND_POISON, FOUND_BAD_SECTOR } kind;
};

bool measure_is_poison(const struct integrity *layer, const uint8_t *bytes, uint64_t size);
void measure_bytes(const struct integrity *layer, uint64_t first, uint64_t count,
                   const uint8_t *bytes, struct finding *findings);
int measure_disk(struct integrity *layer, uint64_t first, uint64_t count, bool expect_holes,
                 struct finding *findings, struct error *err);
/* Counts the blocks from `first`, up to `end`, that are all holes, or else none of them a hole. */
int measure_extent(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run, bool *hole,
                   struct error *err);

/* verify.c: data against entries. */

int verify_read(struct integrity *layer, const struct block_request *request, struct error *err);
/* Reads blocks of one batch, whose range the caller holds. */
int verify_held(struct integrity *layer, uint64_t first, uint64_t count, uint8_t *bytes,
                struct error *err);
/* Answers BLOCK_SUMS for blocks of one batch. */
int verify_sums(struct integrity *layer, uint64_t first, uint64_t count, bool read_all, bool adopt,
                struct block_sum *sums, struct error *err);

/* survey.c: questions about long ranges. */

int query_extent(struct integrity *layer, const struct block_request *request, struct error *err);
int query_doubt(struct integrity *layer, uint64_t first, uint64_t end, struct block_range *doubt,
                struct error *err);
/* Counts the blocks from `first`, up to `end`, that have no page and either no sum or no data. */
int query_vacant_run(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                     struct error *err);

/* coverage.c: known_pages. */

/* Follows the adoption of these blocks. With `is_hole`, which a survey must have shown, that is
 * all that they need. */
int coverage_extend(struct integrity *layer, uint64_t first, uint64_t end, bool is_hole,
                    struct error *err);
/* These three are for a layer that is being opened. */
int coverage_forget(struct integrity *layer, uint64_t first, uint64_t end, struct error *err);
int coverage_grow(struct integrity *layer, uint64_t old_size, struct error *err);
void coverage_adopt_new_space(struct integrity *layer, uint64_t old_size);

/* sentinel.c: rule 3. */

/* Takes the range of a change, once it cannot zero a sentinel. */
int sentinel_admit(struct integrity *layer, const struct block_request *change,
                   struct range_hold *hold, struct error *err);
void sentinel_note_write(struct integrity *layer, const struct block_request *write);
void sentinel_appoint_missing(struct integrity *layer);
int sentinel_vouch_for_strangers(struct integrity *layer, struct error *err);
int sentinel_check(struct integrity *layer, struct error *err);

/* change.c */

int change_submit(struct integrity *layer, const struct block_request *request, struct error *err);

/* upkeep.c: the thread that sweeps, and examines what a crash left. */

void upkeep_init(struct integrity *layer);
void upkeep_ensure(struct integrity *layer);
void upkeep_stop(struct integrity *layer);

#endif
