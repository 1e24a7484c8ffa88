#include "export/device.h"

#include "util/numbers.h"
#include "util/thread.h"

uint64_t latency_bound_us(unsigned bucket)
{
    return UINT64_C(16) << 2 * bucket;
}

static void count(struct op_counts *counts, uint64_t bytes, uint64_t microseconds, int rc)
{
    unsigned bucket = 0;
    while (bucket < LATENCY_BUCKETS - 1 && microseconds > latency_bound_us(bucket))
        bucket++;
    counts->latencies[bucket]++;
    counts->microseconds += microseconds;
    if (rc)
        counts->errors++;
    else
        counts->bytes += bytes;
}

/* After a lost write, the next flush of every connection must fail, but a remote fails only one. So
 * the device counts losses, and a flush fails if the count has risen since its connection last saw
 * it.
 *
 * An internal flush finds a loss without clearing it. The count rises, and only then does an
 * ordinary flush clear the loss, which lets reads of the range through again. The count rises once
 * more, in case a second loss came in between and was cleared too. */
static int flush(struct mdadm_device *device, _Atomic uint64_t *losses_seen, struct error *err)
{
    uint64_t seen = losses_seen ? *losses_seen : 0;
    int rc = block_submit(device->top, &INTERNAL_FLUSH, err);
    if (rc == EREMOTEIO) {
        struct error ignored;
        if (device->writer && device->writer->handover)
            device->writer->handover->has_lost_writes = true;
        device->losses++;
        block_flush(device->top, &ignored);
        device->losses++;
    }
    uint64_t losses = device->losses;
    if (!losses_seen || losses == seen || (rc && rc != EREMOTEIO))
        return rc;
    *losses_seen = losses;
    return rc ? rc
              : FAIL(err, EREMOTEIO, "a server has lost writes since this connection's last flush");
}

/* A change that was under way when a loss was cleared may be among the lost ones, and no later
 * flush would say so. It has not been acknowledged, so it can simply be made again. */
static int outlast_losses(struct mdadm_device *device, const struct block_request *request,
                          struct error *err)
{
    int rc;
    uint64_t losses;
    do {
        losses = device->losses;
        rc = block_submit(device->top, request, err);
    } while (!rc && block_op_changes(request->op) && !request->fua && losses != device->losses);
    return rc;
}

static int submit(struct mdadm_device *device, const struct block_request *request,
                  _Atomic uint64_t *losses_seen, struct error *err)
{
    int64_t start = now_us();
    struct writer *writer = device->writer;
    int rc = writer ? writer_check(writer, err) : 0;
    if (!rc)
        rc = request->op == BLOCK_FLUSH ? flush(device, losses_seen, err)
                                        : outlast_losses(device, request, err);
    if (!rc && writer && (block_op_changes(request->op) || request->op == BLOCK_FLUSH))
        writer_await_grace(writer);
    count(&device->counts[request->op], request->length, (uint64_t)(now_us() - start), rc);
    return rc;
}

int mdadm_device_flush(struct mdadm_device *device, _Atomic uint64_t *losses_seen,
                       struct error *err)
{
    return submit(device, &(struct block_request){.op = BLOCK_FLUSH}, losses_seen, err);
}

int mdadm_device_submit(struct mdadm_device *device, const struct block_request *request,
                        struct error *err)
{
    if (!range_fits(request->offset, request->length, device->top->size))
        return FAIL(err, EINVAL, "the request passes the end of the device");
    if (request->length == 0 && request->op != BLOCK_FLUSH)
        return 0;
    /* Checked here because a write-back cache would accept the write and never place it. */
    if (block_op_changes(request->op) && !block_has(device->top, BLOCK_WRITABLE))
        return FAIL(err, EROFS, "the JBOD is read-only");
    return submit(device, request, NULL, err);
}

int mdadm_device_read(struct mdadm_device *device, uint64_t offset, uint64_t length, void *bytes,
                      struct error *err)
{
    struct block_request request = {
        .op = BLOCK_READ, .offset = offset, .length = length, .data = bytes};
    return mdadm_device_submit(device, &request, err);
}

int mdadm_device_write(struct mdadm_device *device, uint64_t offset, uint64_t length,
                       const void *bytes, bool fua, struct error *err)
{
    struct block_request request = {
        .op = BLOCK_WRITE, .fua = fua, .offset = offset, .length = length, .data = (void *)bytes};
    return mdadm_device_submit(device, &request, err);
}
