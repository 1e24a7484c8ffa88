/* The handle form of the mdadm calls, and the one data path: the plugin and the classic interface
 * both end up here. Requests may have any size and alignment, from any thread. */
#ifndef JBOD_EXPORT_DEVICE_H
#define JBOD_EXPORT_DEVICE_H

#include "writer/writer.h"

/* Bucket i counts requests of up to 4^i * 16 microseconds; the last has no bound. */
enum { LATENCY_BUCKETS = 11, COUNTED_OPS = BLOCK_EXTENT + 1 };

struct op_counts {
    _Atomic uint64_t bytes, errors, microseconds;
    _Atomic uint64_t latencies[LATENCY_BUCKETS];
};

struct mdadm_device {
    struct block *top;
    struct writer *writer;   /* Optional. */
    _Atomic uint64_t losses; /* Rises whenever acknowledged writes turn out to be lost. */
    struct op_counts counts[COUNTED_OPS];
};

uint64_t latency_bound_us(unsigned bucket);

/* Checks the range, passes the request down and counts it. */
int mdadm_device_submit(struct mdadm_device *device, const struct block_request *request,
                        struct error *err);
/* A flush for one of several clients, each of which must hear of a loss. A client starts with
 * `*losses_seen` at the device's count. */
int mdadm_device_flush(struct mdadm_device *device, _Atomic uint64_t *losses_seen,
                       struct error *err);
int mdadm_device_read(struct mdadm_device *device, uint64_t offset, uint64_t length, void *bytes,
                      struct error *err);
int mdadm_device_write(struct mdadm_device *device, uint64_t offset, uint64_t length,
                       const void *bytes, bool fua, struct error *err);

#endif
