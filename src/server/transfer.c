#include "server/transfer.h"

#include "block/checksum.h"
#include "block/sums_codec.h"
#include "util/numbers.h"

#include <inttypes.h>
#include <stdlib.h>

enum { CACHE_LINE = 64 };

static const struct {
    const char *name;
    enum block_op op;
    unsigned flags;
    uint64_t max_length;
} TRANSFERS[] = {
    [EXT_READ] = {"READ", BLOCK_READ, EXT_FLAG_TIMED, EXT_MAX_TRANSFER},
    [EXT_WRITE] = {"WRITE", BLOCK_WRITE, EXT_FLAG_FUA | EXT_FLAG_TIMED, EXT_MAX_TRANSFER},
    [EXT_ZERO] = {"ZERO", BLOCK_ZERO, EXT_FLAG_FUA, EXT_MAX_ZERO},
    [EXT_TRIM] = {"TRIM", BLOCK_TRIM, EXT_FLAG_FUA, EXT_MAX_ZERO},
    [EXT_FLUSH] = {"FLUSH", BLOCK_FLUSH, 0, 0},
    [EXT_EXTENT] = {"EXTENT", BLOCK_EXTENT, EXT_FLAG_ADOPT | EXT_FLAG_BY_ALLOCATION, UINT64_MAX},
    [EXT_CHECKSUM] = {"CHECKSUM", BLOCK_CHECKSUM, EXT_FLAG_BY_SIGNATURE, EXT_MAX_TRANSFER},
    [EXT_SUMS] = {"SUMS", BLOCK_SUMS, EXT_FLAG_VERIFY | EXT_FLAG_ADOPT,
                  (uint64_t)MAX_SUMS *SUM_BLOCK},
    [EXT_SPOIL] = {"SPOIL", BLOCK_SPOIL, EXT_FLAG_FUA, (uint64_t)MAX_SUMS *SUM_BLOCK},
    [EXT_DOUBT] = {"DOUBT", BLOCK_DOUBT, 0, UINT64_MAX},
};

int session_reserve(struct session *session, size_t size, struct error *err)
{
    if (size <= session->capacity)
        return 0;
    /* Copies and sums run faster on whole cache lines. */
    uint8_t *larger = aligned_alloc(CACHE_LINE, divide_up(size, CACHE_LINE) * CACHE_LINE);
    if (!larger)
        return FAIL(err, ENOMEM, "the server is out of memory");
    free(session->buffer);
    session->buffer = larger;
    session->capacity = size;
    return 0;
}

static int check_transfer(struct block *disks, const struct ext_request *request, struct error *err)
{
    if (request->command >= COUNT_OF(TRANSFERS) || !TRANSFERS[request->command].name ||
        request->flags & ~TRANSFERS[request->command].flags)
        return FAIL(err, ENOTSUP, "command %u with flags %u is unknown", request->command,
                    request->flags);
    if (request->length > TRANSFERS[request->command].max_length)
        return FAIL(err, EOVERFLOW, "%s is limited to %" PRIu64 " bytes",
                    TRANSFERS[request->command].name, TRANSFERS[request->command].max_length);
    if ((request->length == 0 && request->command != EXT_FLUSH) ||
        !range_fits(request->offset, request->length, disks->size))
        return FAIL(err, EINVAL, "the range is empty or passes the end of the JBOD");
    uint64_t end = request->offset + request->length;
    if (request->command >= EXT_SUMS &&
        (request->offset % SUM_BLOCK || (end % SUM_BLOCK && end != disks->size)))
        return FAIL(err, EINVAL, "%s takes whole blocks of %d bytes",
                    TRANSFERS[request->command].name, SUM_BLOCK);
    if (request->command == EXT_SPOIL && !block_has(disks, BLOCK_SUMMED))
        return FAIL(err, ENOTSUP, "the JBOD keeps no checksums");
    return 0;
}

static int give_sums(struct session *session, struct block *disks, struct block_request *job,
                     struct error *err)
{
    size_t count = divide_up(job->length, SUM_BLOCK);
    if (session_reserve(session, count * sizeof(struct block_sum), err))
        return err->code;
    job->inspection.sums = (struct block_sum *)session->buffer;
    if (block_submit(disks, job, err))
        return err->code;
    sums_encode(session->buffer, count);
    session->reply_size = (uint32_t)(count * EXT_SUM_SIZE);
    return 0;
}

static int examine(struct session *session, struct block *disks, struct block_request *job,
                   struct error *err)
{
    if (job->inspection.adopt && !is_under_claim(session))
        return FAIL(err, EPERM, "recording sums needs the claim");
    if (job->op == BLOCK_SUMS)
        return give_sums(session, disks, job, err);
    if (job->op == BLOCK_DOUBT) {
        struct block_range doubt;
        if (block_find_doubt(disks, job->offset, job->length, &doubt, err))
            return err->code;
        doubt_encode(&doubt, session->buffer);
        session->reply_size = EXT_RANGE_SIZE;
        return 0;
    }
    if (job->op == BLOCK_EXTENT) {
        struct block_extent extent;
        job->inspection.extent = &extent;
        if (block_submit(disks, job, err))
            return err->code;
        ext_extent_encode(extent.length, extent.hole, session->buffer);
        session->reply_size = EXT_EXTENT_SIZE;
        return 0;
    }
    if (session_reserve(session, job->length, err) ||
        block_do(disks, BLOCK_READ, job->offset, job->length, session->buffer, err))
        return err->code;
    session->reply_size = (uint32_t)job->length;
    if (job->op == BLOCK_READ)
        return 0;
    struct id checksum;
    if (checksum_bytes(session->buffer, job->length, job->inspection.by_signature, &checksum, err))
        return err->code;
    memcpy(session->buffer, &checksum, sizeof checksum);
    session->reply_size = sizeof checksum;
    return 0;
}

int session_transfer(struct session *session, const struct ext_request *request, struct error *err)
{
    struct store *store = session->served->store;
    struct block *disks = store->block; /* It may be swapped under a reader without the claim. */
    int rc = check_transfer(disks, request, err);
    if (rc)
        return rc;
    struct block_request job = {.op = TRANSFERS[request->command].op,
                                .fua = request->flags & EXT_FLAG_FUA,
                                .inspection.by_signature = request->flags & EXT_FLAG_BY_SIGNATURE,
                                .inspection.by_allocation = request->flags & EXT_FLAG_BY_ALLOCATION,
                                .inspection.verify = request->flags & EXT_FLAG_VERIFY,
                                .inspection.adopt = request->flags & EXT_FLAG_ADOPT,
                                .offset = request->offset,
                                .length = request->length,
                                .data = session->buffer};
    if (job.op == BLOCK_FLUSH)
        rc = store->durable && !store->read_only ? block_flush(store->block, err) : 0;
    else if (!block_op_changes(job.op))
        rc = examine(session, disks, &job, err);
    else if (is_under_claim(session) && session->server->options.hooks)
        rc = session->server->options.hooks->change(session->connection, &session->client, &job,
                                                    err);
    else if (store->read_only || is_under_claim(session))
        rc = store_change(store, &session->client, &job, err);
    else
        rc = FAIL(err, EPERM, "a change needs the claim");
    if (session->server->options.verbose)
        log_line(session->server->options.transcript,
                 "received %s [offset = %" PRIu64 " length = %" PRIu64 " flags = %u], result = %d",
                 TRANSFERS[request->command].name, job.offset, job.length,
                 request->flags & ~(unsigned)EXT_FLAG_TIMED, rc ? -1 : 0);
    return rc;
}
