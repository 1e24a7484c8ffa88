#include "export/idle.h"

#include "cache/cache.h"

#include <malloc.h>

enum { LOOK_MS = 5000, IDLE_LOOKS = 2 };

static uint64_t count_requests(const struct mdadm_device *device)
{
    uint64_t count = 0;
    for (size_t op = 0; op < COUNTED_OPS; op++)
        for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
            count += device->counts[op].latencies[bucket];
    return count;
}

static void shed(struct idler *idler)
{
    if (idler->cache)
        lines_shed(cache_lines(idler->cache));
    array_shed(idler->array);
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

/* It sheds at each look, since write-back and resyncs go on using memory without any request. */
static int64_t look(void *argument)
{
    struct idler *idler = argument;
    uint64_t requests = count_requests(idler->device);
    if (requests != idler->requests)
        idler->idle_looks = 0;
    else if (++idler->idle_looks >= IDLE_LOOKS)
        shed(idler);
    idler->requests = requests;
    return LOOK_MS;
}

void idler_init(struct idler *idler)
{
    *idler = (struct idler){0};
    routine_init(&idler->routine, look, idler);
}

int idler_start(struct idler *idler, const struct mdadm_device *device, struct array *array,
                struct block *cache, struct error *err)
{
    idler->device = device;
    idler->array = array;
    idler->cache = cache;
    return routine_start(&idler->routine, err);
}
