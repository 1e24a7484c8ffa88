/* The stack behind an export: one raw JBOD or an array, then the cache, then the device. */
#ifndef JBOD_MDADM_VOLUME_H
#define JBOD_MDADM_VOLUME_H

#include "array/array.h"
#include "mdadm/device.h"
#include "util/event.h"

#define DEFAULT_CACHE_SIZE (UINT64_C(64) << 20)
enum { MIN_CACHE_SIZE = CLASSIC_BLOCK_SIZE };

struct volume_options {
    struct target target; /* For every server; the address is ignored. */
    struct address_list servers, spares, sources;
    bool degraded;
    int64_t reconnect_ms;
    uint64_t cache_size; /* 0 for none. */
    bool write_back;
    log_sink log;
    event_sink event;
};

struct volume {
    const struct volume_options *options;
    struct mdadm_device device;
    struct workers *pool;
    struct block *storage;
    struct array *array; /* NULL if `storage` is a raw remote JBOD. */
    struct block *cache; /* Optional. */
};

/* `options` must outlive the volume. It has no threads until it is started, so the process may
 * fork in between. */
int volume_open(const struct volume_options *options, struct volume **volume, struct error *err);
int volume_start(struct volume *volume, struct error *err);
/* Flushes, and logs what could not be. */
void volume_finish(struct volume *volume);
void volume_close(struct volume *volume);

int volume_prefetch(struct volume *volume, uint64_t offset, uint64_t length, struct error *err);
/* Empties the cache of what it read, which a repair may have shown to be wrong. */
void volume_forget_clean(struct volume *volume);

#endif
