#include "cache/internal.h"

#include <stdlib.h>

enum { MAX_READAHEAD = 4 * MIB, MIN_READAHEAD = 16 * KIB };

/* What a failed change left beneath may have been read into lines, and then undone by a server's
 * restart, since no backlog has it. A flush ends that uncertainty, so older lines must go. */
static void forget_failed_changes(struct cache *cache, uint64_t failed_changes)
{
    struct range_hold hold;
    cache_hold(cache, &hold, 0, cache->block.size);
    lines_drop(cache->lines, 0, UINT64_MAX, LINE_CLEAN);
    cache->flushed_failures = failed_changes;
    range_release(&cache->ranges, &hold);
}

static int cache_flush(struct cache *cache, const struct block_request *request, struct error *err)
{
    /* Only a flush that goes down can report a loss of writes, and so end it. A line that cannot
     * be written because of that loss, or over a lost block, must not stand in the way. */
    struct error stuck;
    int unclean = cache_clean(&cache->block, &stuck);
    if (unclean && unclean != EREMOTEIO && !block_is_unreadable(unclean))
        return FAIL(err, unclean, "%s", stuck.text);
    uint64_t failed_changes = cache->failed_changes;
    int rc = block_submit(cache->below, request, err);
    if (!rc && failed_changes > cache->flushed_failures)
        forget_failed_changes(cache, failed_changes);
    if (rc && rc != ENOTCONN) /* Clean lines may show writes that the block beneath has lost. */
        lines_drop(cache->lines, 0, UINT64_MAX, LINE_CLEAN);
    return rc || !unclean ? rc : FAIL(err, unclean, "%s", stuck.text);
}

/* The block beneath can answer a question about a range once it has the range's dirty lines. */
static int ask_below(struct cache *cache, const struct block_request *request, struct error *err)
{
    int rc = cache_clean_range(cache, request->offset, request->length, err);
    return rc ? rc : block_submit(cache->below, request, err);
}

static int cache_submit(struct block *block, const struct block_request *request, struct error *err)
{
    assert(block_contains(block, request));
    struct cache *cache = (struct cache *)block;
    switch (request->op) {
    case BLOCK_READ:
        return cache_read(cache, request, err);
    case BLOCK_WRITE:
        return cache_write(cache, request, err);
    case BLOCK_ZERO:
    case BLOCK_TRIM:
        return cache_zero(cache, request, err);
    case BLOCK_FLUSH:
        return cache_flush(cache, request, err);
    case BLOCK_EXTENT:
    case BLOCK_CHECKSUM:
    case BLOCK_SUMS:
    case BLOCK_DOUBT:
        return ask_below(cache, request, err);
    default:
        return block_refuse("the cache", request, err);
    }
}

static unsigned cache_traits(struct block *block)
{
    return block_traits(((struct cache *)block)->below);
}

static void cache_close(struct block *block)
{
    struct cache *cache = (struct cache *)block;
    readahead_stop(cache->readahead);
    routine_stop(&cache->cleaner);
    lines_free(cache->lines);
    free(cache);
}

int cache_open(struct block *below, const struct cache_options *options, struct block **out,
               struct error *err)
{
    assert(options->line_size > 0 && options->line_size <= CACHE_MAX_LINE);
    static const struct block_ops OPS = {
        .submit = cache_submit, .traits = cache_traits, .close = cache_close};
    struct cache *cache = calloc(1, sizeof *cache);
    if (!cache ||
        !(cache->lines = lines_new(options->capacity, options->line_size, options->policy))) {
        free(cache);
        return FAIL(err, ENOMEM, "not enough memory for the cache; choose a smaller one");
    }
    cache->block = (struct block){&OPS, below->size};
    if (options->dirty_count)
        lines_count_dirty_in(cache->lines, options->dirty_count);
    cache->below = below;
    cache->options = *options;
    range_lock_init(&cache->ranges);
    pthread_mutex_init(&cache->cleaning, NULL);
    pthread_mutex_init(&cache->writers_lock, NULL);
    routine_init(&cache->cleaner, cache_clean_in_background, cache);
    *out = &cache->block;
    return 0;
}

/* A failure here is left for the reader to meet, if it ever gets that far. */
static void fetch_ahead(void *cache, uint64_t offset, uint64_t length)
{
    struct error ignored;
    if (block_has(cache, BLOCK_LIVE))
        cache_prefetch(cache, offset, length, &ignored);
}

int cache_start(struct block *block, struct error *err)
{
    struct cache *cache = (struct cache *)block;
    /* What is read ahead must last until it is used, in the fifth of the cache that is cold. */
    uint64_t window =
        min_u64(cache->options.capacity * cache->options.line_size / 16, MAX_READAHEAD);
    if (window >= MIN_READAHEAD &&
        readahead_start(&block->size, window, fetch_ahead, cache, &cache->readahead, err))
        return err->code;
    return cache->options.dirty_limit ? routine_start(&cache->cleaner, err) : 0;
}

/* A short last line is about to become a whole one, so it must not be in the cache. */
int cache_grow(struct block *block, struct error *err)
{
    struct cache *cache = (struct cache *)block;
    uint64_t last = block->size / cache->options.line_size;
    for (bool is_grown = false; !is_grown;) {
        if (cache_clean_range(cache, block->size - 1, 1, err))
            return err->code;
        struct range_hold hold;
        range_acquire(&cache->ranges, &hold, last, last + 1);
        if ((is_grown = lines_peek(cache->lines, last, NULL) != LINE_DIRTY)) {
            lines_drop(cache->lines, last, last + 1, LINE_CLEAN);
            block->size = cache->below->size;
        }
        range_release(&cache->ranges, &hold);
    }
    return 0;
}

uint64_t cache_dirty_bytes(struct block *block)
{
    const struct cache *cache = (struct cache *)block;
    return lines_dirty_count(cache->lines) * cache->options.line_size;
}

struct lines *cache_lines(struct block *cache)
{
    return ((struct cache *)cache)->lines;
}
