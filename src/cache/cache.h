/* The cache, as a block in front of another. */
#ifndef JBOD_CACHE_CACHE_H
#define JBOD_CACHE_CACHE_H

#include "block/block.h"
#include "cache/lines.h"
#include "util/log.h"
#include "util/workers.h"

enum { CACHE_MAX_LINE = 4096 };

struct cache_options {
    uint64_t capacity; /* In lines. */
    uint32_t line_size;
    enum cache_policy policy;
    uint64_t dirty_limit; /* In lines; 0 is write-through. */
    /* Write-back takes a write only within the trust period, and otherwise passes it on. */
    bool needs_trust;
    struct workers *workers; /* Optional; writes dirty stretches back in parallel. */
    log_sink log;
    _Atomic uint64_t *dirty_count; /* Optional; where to count the dirty lines, from 0. */
};

int cache_open(struct block *below, const struct cache_options *options, struct block **cache,
               struct error *err);
/* Starts read-ahead and background write-back. Without them, a writer that meets the dirty limit
 * writes back itself. */
int cache_start(struct block *cache, struct error *err);

int cache_prefetch(struct block *cache, uint64_t offset, uint64_t length, struct error *err);
/* Writes the dirty lines back without flushing the block beneath. */
int cache_clean(struct block *cache, struct error *err);
/* Once it has returned with `on`, no more lines become dirty. */
void cache_write_through(struct block *cache, bool on);
/* The same for a moment, whatever that says. Each call with `on` needs one without. */
void cache_pause_write_back(struct block *cache, bool on);
/* Follows the block beneath to its larger size. */
int cache_grow(struct block *cache, struct error *err);
uint64_t cache_dirty_bytes(struct block *cache);
struct lines *cache_lines(struct block *cache);

#endif
