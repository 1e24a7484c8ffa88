/* Writes, zeros and trims: what reaches the block beneath, and what the lines then hold. */
#include "cache/internal.h"

#include <string.h>

static bool is_whole(const struct cache *cache, struct slice slice)
{
    return slice.size ==
           cache_line_start(cache, slice.number + 1) - cache_line_start(cache, slice.number);
}

static void drop_clean_lines(struct cache *cache, const struct block_request *request)
{
    uint32_t line_size = cache->options.line_size;
    lines_drop(cache->lines, request->offset / line_size,
               divide_up(request->offset + request->length, line_size), LINE_CLEAN);
}

/* After a failed change the block beneath may hold anything in its range. Dirty lines stay, since
 * they are acknowledged writes that it has yet to receive. */
static int submit_below(struct cache *cache, const struct block_request *request, struct error *err)
{
    int rc = block_submit(cache->below, request, err);
    if (rc) {
        cache->failed_changes++;
        drop_clean_lines(cache, request);
    }
    return rc;
}

static int write_through(struct cache *cache, const struct block_request *request,
                         struct error *err)
{
    int rc = submit_below(cache, request, err);
    for (uint64_t done = 0; !rc && done < request->length;) {
        struct slice slice =
            cache_slice(cache, request->offset + done, request->offset + request->length);
        const uint8_t *bytes = (const uint8_t *)request->data + done;
        if (is_whole(cache, slice))
            lines_store(cache->lines, slice.number, bytes, slice.size, LINE_CLEAN, slice.size);
        else
            lines_patch(cache->lines, slice, bytes);
        done += slice.size;
    }
    return rc;
}

static bool absorb(struct cache *cache, struct slice slice, const uint8_t *bytes)
{
    return !cache->is_writing_through && !cache->pauses &&
           (!cache->options.needs_trust || boot_clock_ms() < block_trusted_until(cache->below)) &&
           (lines_dirty_count(cache->lines) < cache->options.dirty_limit ||
            lines_peek(cache->lines, slice.number, NULL) == LINE_DIRTY) &&
           lines_store(cache->lines, slice.number, bytes, slice.size, LINE_DIRTY, slice.size);
}

/* What does not fit under the dirty limit goes straight down, which slows the writer to the pace
 * of the JBOD and gives it the JBOD's errors. */
static int write_whole_lines(struct cache *cache, const struct block_request *request,
                             struct error *err)
{
    assert(request->offset % cache->options.line_size == 0);
    uint64_t done = 0;
    while (cache->options.dirty_limit && !request->fua && done < request->length) {
        struct slice slice =
            cache_slice(cache, request->offset + done, request->offset + request->length);
        if (!absorb(cache, slice, (const uint8_t *)request->data + done))
            break;
        done += slice.size;
    }
    struct block_request rest = block_request_part(request, done, request->length - done);
    return rest.length ? write_through(cache, &rest, err) : 0;
}

static int write_partial_line(struct cache *cache, const struct block_request *part,
                              struct error *err)
{
    uint8_t line[CACHE_MAX_LINE];
    uint64_t number = part->offset / cache->options.line_size;
    struct block_request whole = *part;
    whole.offset = cache_line_start(cache, number);
    whole.length = cache_line_start(cache, number + 1) - whole.offset;
    whole.data = line;
    int rc = cache_load(cache, whole.offset, whole.length, line, err);
    if (rc)
        return rc;
    memcpy(line + (part->offset - whole.offset), part->data, part->length);
    return write_whole_lines(cache, &whole, err);
}

static int write_by_lines(struct cache *cache, const struct block_request *request,
                          struct error *err)
{
    uint32_t line_size = cache->options.line_size;
    uint64_t end = request->offset + request->length;
    int rc = 0;
    for (uint64_t at = request->offset, size; !rc && at < end; at += size) {
        struct slice slice = cache_slice(cache, at, end);
        bool whole = is_whole(cache, slice);
        size = whole ? max_u64(round_down(end - at, line_size), slice.size) : slice.size;
        struct block_request part = block_request_part(request, at - request->offset, size);
        /* The course's hit rate counts every block that a write touches. */
        for (uint64_t i = 0; whole && cache->options.policy != CACHE_SEGMENTED && i < size;
             i += line_size)
            lines_count_query(cache->lines, (at + i) / line_size);
        rc = whole ? write_whole_lines(cache, &part, err) : write_partial_line(cache, &part, err);
    }
    return rc;
}

static bool is_long_stream(struct cache *cache, const struct block_request *request)
{
    if (request->length < CACHE_STREAM_REQUEST)
        return false;
    pthread_mutex_lock(&cache->writers_lock);
    uint64_t bytes =
        streams_follow(&cache->writers, request->offset, request->length, true)->missed;
    pthread_mutex_unlock(&cache->writers_lock);
    return cache_is_outrun(cache, bytes);
}

/* Writes without filling lines. No line may be dirty, so this is for write-through only. */
static int write_past(struct cache *cache, const struct block_request *request, struct error *err)
{
    assert(!cache->options.dirty_limit);
    drop_clean_lines(cache, request);
    return submit_below(cache, request, err);
}

int cache_write(struct cache *cache, const struct block_request *request, struct error *err)
{
    bool write_back = cache->options.dirty_limit;
    if (write_back)
        cache_relieve(cache, request->offset, request->length);
    struct range_hold hold;
    cache_hold(cache, &hold, request->offset, request->length);
    int rc;
    if (write_back || !block_has(cache->below, BLOCK_BYTEWISE))
        rc = write_by_lines(cache, request, err);
    else if (is_long_stream(cache, request))
        rc = write_past(cache, request, err);
    else
        rc = write_through(cache, request, err);
    range_release(&cache->ranges, &hold);
    return rc;
}

/* Those under way may not have seen that write-back has stopped. */
static void await_writes(struct cache *cache)
{
    struct range_hold hold;
    if (!cache->options.dirty_limit)
        return;
    cache_hold(cache, &hold, 0, cache->block.size);
    range_release(&cache->ranges, &hold);
}

void cache_write_through(struct block *block, bool on)
{
    struct cache *cache = (struct cache *)block;
    cache->is_writing_through = on;
    if (on)
        await_writes(cache);
}

void cache_pause_write_back(struct block *block, bool on)
{
    struct cache *cache = (struct cache *)block;
    cache->pauses += on ? 1 : -1;
    if (on)
        await_writes(cache);
}

int cache_zero(struct cache *cache, const struct block_request *request, struct error *err)
{
    assert(request->op == BLOCK_ZERO || request->op == BLOCK_TRIM);
    uint32_t line_size = cache->options.line_size;
    uint64_t end = request->offset + request->length;
    struct range_hold hold;
    cache_hold(cache, &hold, request->offset, request->length);
    int rc = submit_below(cache, request, err);
    if (!rc) {
        uint64_t first = divide_up(request->offset, line_size), last = end / line_size;
        lines_patch(cache->lines, cache_slice(cache, request->offset, end), NULL);
        if (first <= last) {
            lines_drop(cache->lines, first, last, LINE_DIRTY);
            lines_patch(cache->lines, cache_slice(cache, last * line_size, end), NULL);
        }
    }
    range_release(&cache->ranges, &hold);
    return rc;
}
