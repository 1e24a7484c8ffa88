/* The cache's memory: numbered lines of one size, with no I/O. Every call is thread-safe, locks
 * one shard at a time, and is O(1) unless it takes a range. */
#ifndef JBOD_CACHE_LINES_H
#define JBOD_CACHE_LINES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum cache_policy {
    CACHE_LRU,
    CACHE_MRU,
    CACHE_SEGMENTED, /* Sharded and scan-resistant, so only roughly LRU. */
};

enum line_state { LINE_ABSENT, LINE_CLEAN, LINE_DIRTY };

/* Part of one line. */
struct slice {
    uint64_t number;
    uint32_t skip, size;
};

struct lines_counts {
    uint64_t queries, hits;
};

struct lines;

/* Returns NULL without memory. Pages are touched only as lines fill. */
struct lines *lines_new(uint64_t capacity, uint32_t line_size, enum cache_policy policy);
/* Counts the dirty lines in `*count` from now on. There must be none yet. */
void lines_count_dirty_in(struct lines *lines, _Atomic uint64_t *count);
void lines_free(struct lines *lines);

/* Copies out a line that is at least `least`, counting a query and a hit; a miss counts nothing.
 * `*was_prefetched` is set by the first use of a line that was read ahead. */
bool lines_read(struct lines *lines, struct slice slice, enum line_state least, void *out,
                bool *was_prefetched);
/* Counts a query that moves no data. */
void lines_count_query(struct lines *lines, uint64_t number);
/* Counts a query for each of the absent lines [first, end). */
void lines_count_misses(struct lines *lines, uint64_t first, uint64_t end);
/* Leaves recency and counts alone. `out` is optional and receives the whole line. */
enum line_state lines_peek(struct lines *lines, uint64_t number, void *out);

/* Stores `size` bytes as the whole of a line, of which the caller used the first `used`.
 * Fails if it would have to evict a dirty line. */
bool lines_store(struct lines *lines, uint64_t number, const void *bytes, uint32_t size,
                 enum line_state state, uint32_t used);
/* Changes a line if it is present, keeping its state. NULL `bytes` are zeros. */
void lines_patch(struct lines *lines, struct slice slice, const void *bytes);
void lines_set_clean(struct lines *lines, uint64_t number);
/* Drops the lines in [first, end) whose state is at most `most`. */
void lines_drop(struct lines *lines, uint64_t first, uint64_t end, enum line_state most);

/* Drops every line and gives the memory back to the system, unless some line is dirty. */
void lines_shed(struct lines *lines);

uint64_t lines_dirty_count(struct lines *lines);
/* About how many new lines fit before the first of them is evicted. */
uint64_t lines_cold_room(struct lines *lines);
/* Lists, in order, the dirty lines in [first, end). The caller frees `*numbers`. */
bool lines_list_dirty(struct lines *lines, uint64_t first, uint64_t end, uint64_t **numbers,
                      size_t *count);
struct lines_counts lines_counts(struct lines *lines);
/* Hands the counts and clean lines of an unsharded, unshared cache to another, oldest first. */
void lines_move(struct lines *from, struct lines *to);

#endif
