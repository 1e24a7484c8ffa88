/* Hits, and the fills that misses and prefetching cause. */
#include "cache/internal.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* Reading this many clean lines again costs less than a round trip for the misses after them. */
enum { BRIDGED_LINES = 16 };

/* Reads [offset, end), none of which is dirty, and keeps the lines that it touches. */
static int fill(struct cache *cache, uint64_t offset, uint64_t end, uint8_t *out, struct error *err)
{
    uint32_t line_size = cache->options.line_size;
    uint64_t start = round_down(offset, line_size);
    uint64_t stop = cache_line_start(cache, divide_up(end, line_size));
    assert(start < stop);
    uint8_t *spare = NULL;
    if ((!out || start != offset || stop != end) && !(spare = malloc(stop - start)))
        return FAIL_MEMORY(err);
    uint8_t *bytes = spare ? spare : out;
    int rc = block_do(cache->below, BLOCK_READ, start, stop - start, bytes, err);
    for (uint64_t at = start; !rc && at < stop; at += line_size) {
        if (out)
            lines_count_query(cache->lines, at / line_size);
        lines_store(cache->lines, at / line_size, bytes + (at - start),
                    cache_slice(cache, at, stop).size, LINE_CLEAN,
                    out ? cache_slice(cache, at, end).size : 0);
    }
    if (!rc && out && spare)
        memcpy(out, spare + (offset - start), end - offset);
    free(spare);
    return rc;
}

static int pass_by(struct cache *cache, uint64_t offset, uint64_t end, uint8_t *out,
                   struct error *err)
{
    uint32_t line_size = cache->options.line_size;
    lines_count_misses(cache->lines, offset / line_size, divide_up(end, line_size));
    return block_do(cache->below, BLOCK_READ, offset, end - offset, out, err);
}

/* Once the trust period has ended, another client may have changed the block beneath. */
static bool is_within_trust_period(const struct cache *cache)
{
    return boot_clock_ms() < block_trusted_until(cache->below);
}

static bool is_trusted(const struct cache *cache)
{
    return block_has(cache->below, BLOCK_LIVE) && is_within_trust_period(cache);
}

/* A dirty line has no other source, so any answer from beneath must show that it is still ours. */
static int confirm_ownership(struct cache *cache, uint64_t offset, struct error *err)
{
    uint8_t byte;
    int rc = block_do(cache->below, BLOCK_READ, offset, 1, &byte, err);
    /* Such a failure may come without the server being asked, so it needs the trust period. */
    bool is_excused = block_is_unreadable(rc) || rc == EREMOTEIO;
    return is_excused && is_within_trust_period(cache) ? 0 : rc;
}

/* Returns where the hits end. */
static uint64_t read_hits(struct cache *cache, uint64_t offset, uint64_t end, enum line_state least,
                          uint8_t *out, bool *was_prefetched)
{
    uint64_t at = offset;
    while (at < end) {
        struct slice slice = cache_slice(cache, at, end);
        if (out ? !lines_read(cache->lines, slice, least, out + (at - offset), was_prefetched)
                : lines_peek(cache->lines, slice.number, NULL) < least)
            break;
        at += slice.size;
    }
    return at;
}

static uint64_t end_of_misses(struct cache *cache, uint64_t offset, uint64_t end,
                              enum line_state least)
{
    uint32_t line_size = cache->options.line_size;
    /* A classic JBOD charges for each line, and the course counts each hit. */
    bool bridges =
        cache->options.policy == CACHE_SEGMENTED && block_has(cache->below, BLOCK_BYTEWISE);
    uint64_t stop = offset / line_size + 1;
    if (offset % line_size || end % line_size) /* It will take a temporary buffer. */
        end = min_u64(end, round_down(offset, line_size) + MIB);
    for (uint64_t number = stop; cache_line_start(cache, number) < end; number++) {
        enum line_state state = lines_peek(cache->lines, number, NULL);
        if (state < least)
            stop = number + 1;
        else if (state == LINE_DIRTY || !bridges || number - stop == BRIDGED_LINES)
            break;
    }
    return min_u64(end, cache_line_start(cache, stop));
}

static int load(struct cache *cache, uint64_t offset, uint64_t length, uint8_t *out, bool keep,
                struct error *err)
{
    for (uint64_t at = offset, end = offset + length; at < end;) {
        bool unused = false;
        enum line_state least = is_trusted(cache) ? LINE_CLEAN : LINE_DIRTY;
        if (least == LINE_DIRTY &&
            lines_peek(cache->lines, at / cache->options.line_size, NULL) == LINE_DIRTY &&
            confirm_ownership(cache, at, err))
            return err->code;
        at = read_hits(cache, at, end, least, out ? out + (at - offset) : NULL, &unused);
        if (at == end)
            break;
        bool may_be_dirty = cache->options.dirty_limit;
        uint64_t stop = keep || may_be_dirty ? end_of_misses(cache, at, end, least) : end;
        uint8_t *into = out ? out + (at - offset) : NULL;
        int rc = keep ? fill(cache, at, stop, into, err) : pass_by(cache, at, stop, into, err);
        if (rc)
            return rc;
        at = stop;
    }
    return 0;
}

int cache_load(struct cache *cache, uint64_t offset, uint64_t length, uint8_t *out,
               struct error *err)
{
    return load(cache, offset, length, out, true, err);
}

static int hold_and_load(struct cache *cache, uint64_t offset, uint64_t length, uint8_t *out,
                         bool keep, struct error *err)
{
    struct range_hold hold;
    cache_hold(cache, &hold, offset, length);
    int rc = load(cache, offset, length, out, keep, err);
    range_release(&cache->ranges, &hold);
    return rc;
}

int cache_read(struct cache *cache, const struct block_request *request, struct error *err)
{
    bool was_prefetched = false;
    uint64_t end = request->offset + request->length;
    uint64_t at = is_trusted(cache) ? read_hits(cache, request->offset, end, LINE_CLEAN,
                                                request->data, &was_prefetched)
                                    : request->offset;
    bool is_awaited = at < end || was_prefetched,
         is_large = request->length >= CACHE_STREAM_REQUEST;
    if (!is_awaited && !is_large)
        return 0;
    uint64_t share = is_awaited ? request->length : 0;
    uint64_t awaited = atomic_fetch_add(&cache->awaited, share) + share;
    uint64_t unaided = cache->readahead ? readahead_notice(cache->readahead, request->offset,
                                                           request->length, share ? awaited : 0)
                                        : 0;
    bool keep = !is_large || !cache_is_outrun(cache, unaided);
    uint8_t *rest = (uint8_t *)request->data + (at - request->offset);
    int rc = at == end ? 0 : hold_and_load(cache, at, end - at, rest, keep, err);
    cache->awaited -= share;
    return rc;
}

int cache_prefetch(struct block *block, uint64_t offset, uint64_t length, struct error *err)
{
    struct cache *cache = (struct cache *)block;
    /* More than the capacity would only evict its own start. */
    uint64_t end = offset + min_u64(length, cache->options.capacity * cache->options.line_size);
    int rc = 0;
    for (uint64_t at = offset; !rc && at < end; at += CACHE_MAX_STRETCH)
        rc = hold_and_load(cache, at, min_u64(CACHE_MAX_STRETCH, end - at), NULL, true, err);
    return rc;
}
