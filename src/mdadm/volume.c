#include "mdadm/volume.h"

#include "cache/cache.h"
#include "util/numbers.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    SMALL_DEVICE = 32 * MIB,
    SMALL_CACHE = 64 * KIB,
    MAX_DIRTY = GIB, /* A flush must fit in the kernel's 30 seconds on a gigabit link. */
};

/* The predecessor knows what was added and replaced since the parameters were written. */
static void list_inherited(const struct handover *handover, struct address_list *servers,
                           struct address_list *spares)
{
    for (const struct handover_place *place = handover->places;
         place < handover->places + HANDOVER_PLACES; place++) {
        struct address_list *list = place->spare ? spares : servers;
        if (place->used && list->count < MAX_MEMBERS)
            list->items[list->count++] = place->address;
    }
}

static int open_storage(struct volume *volume, struct error *err)
{
    static const struct address_list NONE;
    const struct volume_options *given = volume->options;
    struct address_list servers = {0}, spares = {0};
    struct array_options options = {.remote = {given->target, given->reconnect_ms, &volume->tenure},
                                    .servers = &given->servers,
                                    .spares = &given->spares,
                                    .sources = &given->sources,
                                    .salvages = &given->salvages,
                                    .resync_rate = given->resync_rate,
                                    .damage = &volume->damage,
                                    .degraded = given->degraded,
                                    .pool = volume->pool};
    bool may_be_raw = given->servers.count == 1 && !given->spares.count && !given->salvages.count;
    if (volume->tenure.is_resuming) { /* What the operator accepted at the first start is past. */
        list_inherited(given->handover, &servers, &spares);
        options.servers = &servers;
        options.spares = &spares;
        options.sources = options.salvages = &NONE;
        options.degraded = false;
        may_be_raw = id_is_none(&given->handover->array);
    }
    int rc = may_be_raw ? raw_open(&options, &volume->raw, err) : 0;
    if (!rc && !volume->raw)
        rc = array_assemble(&options, &volume->array, err);
    if (!rc)
        volume->storage = volume->raw ? &volume->raw->block : array_block(volume->array);
    volume->tenure.is_resuming = false;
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
    if (volume->options->handover)
        options.dirty_count = &volume->options->handover->dirty_lines;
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
    volume->tenure = (struct tenure){.name = random_token(),
                                     .read_only = options->read_only,
                                     .caches = options->cache_size,
                                     .retain_size = options->retain_size,
                                     .log = options->log,
                                     .event = options->event,
                                     .handover = options->handover};
    volume->damage.tenure = volume->device.tenure = &volume->tenure;
    pthread_mutex_init(&volume->reshaping, NULL);
    pthread_mutex_init(&volume->lock, NULL);
    volume->pool = workers_new();
    int rc = volume->pool ? 0 : FAIL_MEMORY(err);
    if (!rc && options->handover)
        rc = handover_inherit(options->handover, &volume->tenure.is_resuming, err);
    if (!rc)
        rc = open_storage(volume, err);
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
    if (volume->options->handover)
        volume->options->handover->has_served = true;
    int rc = volume->raw ? remote_start(volume->raw->remote, err) : array_start(volume->array, err);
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
    if (!has_changed(volume) || !block_submit(volume->device.top, &INTERNAL_FLUSH, &err))
        return;
    uint64_t unwritten = volume->cache ? cache_dirty_bytes(volume->cache) : 0;
    if (unwritten) {
        block_submit(volume->storage, &INTERNAL_FLUSH,
                     &ignored); /* For the part that was written. */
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
    if (!range_fits(offset, length, volume->device.top->size))
        return FAIL(err, EINVAL, "the request passes the end of the device");
    return volume->cache ? cache_prefetch(volume->cache, offset, length, err) : 0;
}

struct array *volume_array(struct volume *volume)
{
    return volume->raw ? volume->raw->array : volume->array;
}

void volume_report(struct volume *volume, struct array_report *report, struct scrub_record *scrub)
{
    struct array *array = volume_array(volume);
    if (array)
        array_report(array, report);
    else
        raw_report(volume->raw, report);
    pthread_mutex_lock(&volume->lock);
    *scrub = volume->last_scrub;
    pthread_mutex_unlock(&volume->lock);
}
