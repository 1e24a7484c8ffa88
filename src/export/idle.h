/* A host may have hundreds of volumes, and each fills a cache, a backlog and dozens of connections
 * while it is busy. So a volume that has had no request for ten seconds flushes, and gives all of
 * that back. */
#ifndef JBOD_EXPORT_IDLE_H
#define JBOD_EXPORT_IDLE_H

#include "array/array.h"
#include "export/device.h"

struct idler {
    struct routine routine;
    const struct mdadm_device *device;
    struct array *array;
    struct block *cache; /* Optional. */
    uint64_t requests;   /* As many had ended at the last look. */
    unsigned idle_looks;
};

void idler_init(struct idler *idler);
/* Stop it through its routine. */
int idler_start(struct idler *idler, const struct mdadm_device *device, struct array *array,
                struct block *cache, struct error *err);

#endif
