/* Writes dirty lines back: in address order, with neighbours merged. A line stays dirty until the
 * block beneath has taken it, so a failure loses nothing and recurs at the next flush. */
#include "cache/internal.h"

#include <stdlib.h>

enum { CLEAN_INTERVAL_MS = 5000, RETRY_MS = 1000, CLEANING_THREADS = 8 };

struct sweep {
    struct cache *cache;
    uint64_t *numbers;
    size_t count;
    pthread_mutex_t lock; /* Guards the rest. */
    size_t next;
    int rc;
    struct error *err;
};

/* Lines may have been cleaned or dropped since they were listed, which splits the stretch. */
static int write_stretch(struct cache *cache, uint64_t first, uint64_t end, uint8_t *buffer,
                         struct error *err)
{
    uint32_t line_size = cache->options.line_size;
    for (uint64_t start = first, stop; start < end; start = stop + 1) {
        for (stop = start; stop < end; stop++)
            if (lines_peek(cache->lines, stop, buffer + (stop - start) * line_size) != LINE_DIRTY)
                break;
        uint64_t offset = start * line_size;
        if (stop > start && block_do(cache->below, BLOCK_WRITE, offset,
                                     cache_line_start(cache, stop) - offset, buffer, err))
            return err->code;
        for (uint64_t number = start; number < stop; number++)
            lines_set_clean(cache->lines, number);
    }
    return 0;
}

/* Records the last stretch's outcome and takes another. After a disk's error the other stretches
 * may still succeed; without a JBOD none would. */
static bool next_stretch(struct sweep *sweep, const struct error *failure, uint64_t *first,
                         uint64_t *end)
{
    uint64_t longest = CACHE_MAX_STRETCH / sweep->cache->options.line_size;
    pthread_mutex_lock(&sweep->lock);
    if (failure) {
        sweep->rc = failure->code;
        *sweep->err = *failure;
        if (failure->code == ENOTCONN || failure->code == ESTALE)
            sweep->next = sweep->count;
    }
    bool found = sweep->next < sweep->count;
    if (found) {
        *first = *end = sweep->numbers[sweep->next];
        for (; sweep->next < sweep->count && sweep->numbers[sweep->next] == *end &&
               *end - *first < longest;
             sweep->next++)
            ++*end;
    }
    pthread_mutex_unlock(&sweep->lock);
    return found;
}

static void write_stretches(void *context, size_t thread)
{
    (void)thread;
    struct sweep *sweep = context;
    struct cache *cache = sweep->cache;
    uint8_t *buffer = malloc(CACHE_MAX_STRETCH);
    struct error err;
    int rc = 0;
    for (uint64_t first, end; next_stretch(sweep, rc ? &err : NULL, &first, &end);) {
        struct range_hold hold;
        range_acquire(&cache->ranges, &hold, first, end);
        rc = buffer ? write_stretch(cache, first, end, buffer, &err) : FAIL_MEMORY(&err);
        range_release(&cache->ranges, &hold);
    }
    free(buffer);
}

int cache_clean_range(struct cache *cache, uint64_t offset, uint64_t length, struct error *err)
{
    if (lines_dirty_count(cache->lines) == 0)
        return 0;
    uint32_t line_size = cache->options.line_size;
    struct sweep sweep = {.cache = cache, .lock = PTHREAD_MUTEX_INITIALIZER, .err = err};
    pthread_mutex_lock(&cache->cleaning);
    if (lines_list_dirty(cache->lines, offset / line_size, divide_up(offset + length, line_size),
                         &sweep.numbers, &sweep.count)) {
        /* A classic JBOD has one position, and pays a seek for each stretch that is out of order.
         */
        size_t threads = block_has(cache->below, BLOCK_BYTEWISE) ? CLEANING_THREADS : 1;
        workers_run(cache->options.workers, min_u64(threads, sweep.count), write_stretches, &sweep);
    } else {
        sweep.rc = FAIL_MEMORY(err);
    }
    pthread_mutex_unlock(&cache->cleaning);
    free(sweep.numbers);
    return sweep.rc;
}

int cache_clean(struct block *cache, struct error *err)
{
    return cache_clean_range((struct cache *)cache, 0, cache->size, err);
}

int64_t cache_clean_in_background(void *argument)
{
    struct cache *cache = argument;
    if (!block_has(cache->below, BLOCK_LIVE))
        return RETRY_MS;
    struct error err;
    bool failed = cache_clean(&cache->block, &err);
    if (failed && !cache->cleaner_failed)
        log_line(cache->options.log, "write-back failed, and the data stays in the cache: %s",
                 err.text);
    cache->cleaner_failed = failed;
    cache->cleaner_is_called = failed; /* Writers must not make a failing cleaner spin. */
    return failed ? RETRY_MS : CLEAN_INTERVAL_MS;
}

static uint64_t count_not_dirty(struct cache *cache, uint64_t offset, uint64_t length)
{
    uint64_t count = 0, line_size = cache->options.line_size;
    for (uint64_t number = offset / line_size; number * line_size < offset + length; number++)
        count += lines_peek(cache->lines, number, NULL) != LINE_DIRTY;
    return count;
}

void cache_relieve(struct cache *cache, uint64_t offset, uint64_t length)
{
    uint64_t dirty = lines_dirty_count(cache->lines), limit = cache->options.dirty_limit;
    struct error ignored; /* The write then goes straight down and meets the error itself. */
    if (!cache->cleaner.running) {
        if (dirty + count_not_dirty(cache, offset, length) > limit)
            cache_clean(&cache->block, &ignored);
    } else if (dirty > limit - limit / 4 && !cache->cleaner_is_called) {
        cache->cleaner_is_called = true;
        routine_wake(&cache->cleaner);
    }
}
