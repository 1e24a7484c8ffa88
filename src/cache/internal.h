/* Internal to src/cache.
 *
 * A hit takes only its shard's lock. Whatever changes a line or moves it to or from the block
 * beneath holds that line in `ranges`, so a slow fill cannot overwrite a newer write. */
#ifndef JBOD_CACHE_INTERNAL_H
#define JBOD_CACHE_INTERNAL_H

#include "cache/cache.h"
#include "cache/readahead.h"
#include "cache/streams.h"
#include "util/numbers.h"
#include "util/range_lock.h"
#include "util/thread.h"

/* The most that one fill or write-back moves through a temporary buffer. */
enum { CACHE_MAX_STRETCH = 256 * KIB };
/* Smaller requests gain little by passing the cache by, and are spared the bookkeeping. */
enum { CACHE_STREAM_REQUEST = 64 * KIB };

struct cache {
    struct block block;
    struct block *below;
    struct cache_options options;
    atomic_bool is_writing_through; /* For now, whatever the options say. */
    atomic_int pauses;              /* Likewise, while it is not 0. */
    struct lines *lines;
    struct range_lock ranges; /* Of line numbers. */
    struct readahead *readahead;
    _Atomic uint64_t awaited; /* See readahead_notice. */
    pthread_mutex_t writers_lock;
    struct streams writers;
    pthread_mutex_t cleaning; /* Two cleaners would only wait on each other's ranges. */
    struct routine cleaner;
    atomic_bool cleaner_is_called;
    bool cleaner_failed;
    _Atomic uint64_t failed_changes, flushed_failures; /* How many, and how many of those. */
};

static inline void cache_hold(struct cache *cache, struct range_hold *hold, uint64_t offset,
                              uint64_t length)
{
    uint32_t line_size = cache->options.line_size;
    range_acquire(&cache->ranges, hold, offset / line_size, divide_up(offset + length, line_size));
}

/* The part of [offset, end) that lies in its first line. */
static inline struct slice cache_slice(const struct cache *cache, uint64_t offset, uint64_t end)
{
    uint32_t line_size = cache->options.line_size, skip = (uint32_t)(offset % line_size);
    return (struct slice){offset / line_size, skip,
                          (uint32_t)min_u64(line_size - skip, end - offset)};
}

/* Where line `number` starts. The last line may be short. */
static inline uint64_t cache_line_start(const struct cache *cache, uint64_t number)
{
    return min_u64(number * cache->options.line_size, cache->block.size);
}

/* A stream that went on filling lines would evict its own start, and gain nothing next time. */
static inline bool cache_is_outrun(const struct cache *cache, uint64_t missed_bytes)
{
    return missed_bytes &&
           missed_bytes / cache->options.line_size > lines_cold_room(cache->lines) * 7 / 8;
}

/* read.c */
int cache_read(struct cache *cache, const struct block_request *request, struct error *err);
/* Reads a range that the caller holds. With NULL `out` it only fills the cache. */
int cache_load(struct cache *cache, uint64_t offset, uint64_t length, uint8_t *out,
               struct error *err);

/* write.c */
int cache_write(struct cache *cache, const struct block_request *request, struct error *err);
int cache_zero(struct cache *cache, const struct block_request *request, struct error *err);

/* writeback.c */
int cache_clean_range(struct cache *cache, uint64_t offset, uint64_t length, struct error *err);
int64_t cache_clean_in_background(void *cache);
/* Call before dirtying a range, holding no lines. */
void cache_relieve(struct cache *cache, uint64_t offset, uint64_t length);

#endif
