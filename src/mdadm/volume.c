#include "mdadm/volume.h"

#include "cache/cache.h"
#include "util/numbers.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    BACKLOG_SIZE = 8 * MIB,
    SMALL_DEVICE = 32 * MIB,
    SMALL_CACHE = 64 * KIB,
    MAX_DIRTY = GIB, /* A flush must fit in the kernel's 30 seconds on a gigabit link. */
};

static struct remote_options remote_options_of(const struct volume_options *options)
{
    return (struct remote_options){options->target, options->reconnect_ms, BACKLOG_SIZE,
                                   .log = options->log};
}

/* Leaves volume->storage NULL if the JBOD turns out to belong to an array. */
static int open_raw(struct volume *volume, struct error *err)
{
    struct remote_options options = remote_options_of(volume->options);
    options.target.address = volume->options->servers.items[0];
    bool is_member = false;
    int rc = remote_open(&options, NULL, &volume->storage, err);
    if (!rc)
        rc = header_has_marker(volume->storage, &is_member, err);
    if (is_member) {
        block_close(volume->storage);
        volume->storage = NULL;
    }
    return rc;
}

static int open_storage(struct volume *volume, struct error *err)
{
    const struct volume_options *options = volume->options;
    int rc = options->servers.count == 1 && !options->spares.count ? open_raw(volume, err) : 0;
    if (rc || volume->storage)
        return rc;
    struct array_options array = {remote_options_of(options), &options->servers, &options->spares,
                                  &options->sources,          options->degraded, volume->pool};
    if (!(rc = array_assemble(&array, &volume->array, err)))
        volume->storage = array_block(volume->array);
    return rc;
}

static int open_cache(struct volume *volume, struct error *err)
{
    uint64_t size = volume->options->cache_size, device_size = volume->storage->size;
    bool classic = !block_has(volume->storage, BLOCK_BYTEWISE) && device_size <= SMALL_DEVICE;
    uint32_t line_size = classic || size < SMALL_CACHE ? CLASSIC_BLOCK_SIZE : CACHE_MAX_LINE;
    /* Twice the device, so that even an unevenly filled shard holds all of its share. */
    uint64_t lines = size / line_size, useful = 2 * divide_up(device_size, line_size);
    struct cache_options options = {.capacity = min_u64(lines, useful),
                                    .line_size = line_size,
                                    .policy = CACHE_SEGMENTED,
                                    .pool = volume->pool,
                                    .log = volume->options->log};
    if (volume->options->write_back)
        options.dirty_limit = min_u64(lines - lines / 8, MAX_DIRTY / line_size);
    return cache_open(volume->storage, &options, &volume->cache, err);
}

int volume_open(const struct volume_options *options, struct volume **out, struct error *err)
{
    struct volume *volume = calloc(1, sizeof *volume);
    if (!volume)
        return FAIL_MEMORY(err);
    volume->options = options;
    volume->pool = workers_new();
    int rc = volume->pool ? open_storage(volume, err) : FAIL_MEMORY(err);
    if (!rc && options->cache_size)
        rc = open_cache(volume, err);
    if (rc) {
        volume_close(volume);
        return rc;
    }
    volume->device.top = volume->cache ? volume->cache : volume->storage;
    workers_rest(volume->pool);
    *out = volume;
    return 0;
}

int volume_start(struct volume *volume, struct error *err)
{
    int rc = volume->array ? array_start(volume->array, err) : remote_start(volume->storage, err);
    return !rc && volume->cache ? cache_start(volume->cache, err) : rc;
}

static bool has_changed(const struct volume *volume)
{
    const struct op_counts *counts = volume->device.counts;
    return counts[BLOCK_WRITE].bytes || counts[BLOCK_ZERO].bytes || counts[BLOCK_TRIM].bytes;
}

void volume_finish(struct volume *volume)
{
    struct error err, ignored;
    if (!has_changed(volume) || !block_flush(volume->device.top, &err))
        return;
    uint64_t unwritten = volume->cache ? cache_dirty_bytes(volume->cache) : 0;
    if (unwritten) {
        block_flush(volume->storage, &ignored); /* For the part that was written. */
        log_line(volume->options->log,
                 "%" PRIu64 " bytes of write-back data are unwritten at shutdown and are lost: %s",
                 unwritten, err.text);
    } else {
        log_line(volume->options->log, "the flush at shutdown failed: %s", err.text);
    }
}

void volume_close(struct volume *volume)
{
    if (!volume)
        return;
    block_close(volume->cache);
    block_close(volume->storage);
    workers_free(volume->pool);
    free(volume);
}

int volume_prefetch(struct volume *volume, uint64_t offset, uint64_t length, struct error *err)
{
    return volume->cache ? cache_prefetch(volume->cache, offset, length, err) : 0;
}

void volume_forget_clean(struct volume *volume)
{
    if (volume->cache)
        lines_drop(cache_lines(volume->cache), 0, UINT64_MAX, LINE_CLEAN);
}
