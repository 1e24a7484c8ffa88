#include "classic/cache.h"

#include "cache/cache.h"
#include "classic/jbod_extra.h"
#include "classic/session.h"

#include <stdio.h>

enum { MIN_ENTRIES = 2 };

static struct cache_options wanted = {.line_size = CLASSIC_BLOCK_SIZE, .policy = CACHE_LRU},
                            current;
static struct lines_counts final_counts; /* Programs print the hit rate after cache_destroy. */

void cache_set_write_back(bool write_back)
{
    wanted.dirty_limit = write_back;
}

void cache_set_evict_newest(bool evict_newest)
{
    wanted.policy = evict_newest ? CACHE_MRU : CACHE_LRU;
}

static int refuse(const char *why)
{
    error_set(&classic.failure, EINVAL, "%s", why);
    return session_fail(JBOD_CACHELOAD_FAIL);
}

static void install(struct block *cache)
{
    block_close(classic.cache);
    classic.cache = cache;
    classic.device.top = cache ? cache : &classic.in_use;
}

/* Takes over the contents of any cache that there is. */
static int build(struct cache_options options, int entries)
{
    if (entries < MIN_ENTRIES || entries > CLASSIC_BLOCKS)
        return refuse("a cache has from 2 to 4096 entries");
    if (session_clean_cache())
        return -1;
    options.capacity = (uint64_t)entries;
    options.dirty_limit = options.dirty_limit ? options.capacity : 0;
    struct block *cache;
    if (cache_open(&classic.in_use, &options, &cache, &classic.failure))
        return session_fail(JBOD_CACHELOAD_FAIL);
    if (classic.cache)
        lines_move(cache_lines(classic.cache), cache_lines(cache));
    install(cache);
    current = options;
    return 1;
}

int cache_create(int entries)
{
    return classic.cache ? refuse("there is a cache already") : build(wanted, entries);
}

int cache_resize(int entries)
{
    return classic.cache ? build(current, entries) : refuse("there is no cache");
}

int cache_destroy(void)
{
    if (!classic.cache)
        return refuse("there is no cache");
    if (session_clean_cache())
        return -1;
    final_counts = lines_counts(cache_lines(classic.cache));
    install(NULL);
    return 1;
}

static bool locate(int disk, int block, const uint8_t *buf, struct slice *slice)
{
    if (!classic.cache || !buf || disk < 0 || disk >= CLASSIC_DISKS || block < 0 ||
        block >= CLASSIC_DISK_BLOCKS)
        return false;
    *slice = (struct slice){(uint64_t)disk * CLASSIC_DISK_BLOCKS + (uint64_t)block, 0,
                            CLASSIC_BLOCK_SIZE};
    return true;
}

int cache_lookup(int disk, int block, uint8_t *buf)
{
    struct slice slice;
    bool unused = false;
    if (!locate(disk, block, buf, &slice))
        return -1;
    if (lines_read(cache_lines(classic.cache), slice, LINE_CLEAN, buf, &unused))
        return 1;
    lines_count_query(cache_lines(classic.cache), slice.number);
    return -1;
}

int cache_insert(int disk, int block, const uint8_t *buf)
{
    struct slice slice;
    /* Cleaning first keeps this from replacing a write that the JBOD has not received. */
    if (!locate(disk, block, buf, &slice) || session_clean_cache())
        return -1;
    return lines_store(cache_lines(classic.cache), slice.number, buf, slice.size, LINE_CLEAN,
                       slice.size)
               ? 1
               : -1;
}

void cache_update(int disk, int block, const uint8_t *buf)
{
    struct slice slice;
    if (locate(disk, block, buf, &slice))
        lines_patch(cache_lines(classic.cache), slice, buf);
}

bool cache_enabled(void)
{
    return classic.cache;
}

void cache_print_hit_rate(void)
{
    struct lines_counts counts =
        classic.cache ? lines_counts(cache_lines(classic.cache)) : final_counts;
    fprintf(stderr, "Hit rate: %5.1f%%\n",
            counts.queries ? 100.0 * (double)counts.hits / (double)counts.queries : 0.0);
}
