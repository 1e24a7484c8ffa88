/* A connection that speaks the extension. It serves one request at a time; a client gets
 * concurrency by joining more connections to its session. */
#include "block/checksum.h"
#include "server/connection.h"
#include "util/numbers.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

struct session {
    struct connection *connection;
    struct server *server;
    struct id client;
    bool is_lane;
    uint8_t *buffer; /* The request's payload, then the reply's. Grows to EXT_MAX_TRANSFER. */
    size_t capacity;
    uint32_t reply_size;
    int last_failure; /* A repeated failure is logged once. */
};

static const struct {
    const char *name;
    enum block_op op;
    unsigned flags;
    uint64_t max_length;
} TRANSFERS[] = {
    [EXT_READ] = {"READ", BLOCK_READ, 0, EXT_MAX_TRANSFER},
    [EXT_WRITE] = {"WRITE", BLOCK_WRITE, EXT_FLAG_FUA, EXT_MAX_TRANSFER},
    [EXT_ZERO] = {"ZERO", BLOCK_ZERO, EXT_FLAG_FUA, EXT_MAX_ZERO},
    [EXT_TRIM] = {"TRIM", BLOCK_TRIM, EXT_FLAG_FUA, EXT_MAX_ZERO},
    [EXT_FLUSH] = {"FLUSH", BLOCK_FLUSH, 0, 0},
    [EXT_EXTENT] = {"EXTENT", BLOCK_EXTENT, 0, UINT64_MAX},
    [EXT_CHECKSUM] = {"CHECKSUM", BLOCK_CHECKSUM, EXT_FLAG_BY_SIGNATURE, EXT_MAX_TRANSFER},
};

static int reserve(struct session *session, size_t size, struct error *err)
{
    if (size <= session->capacity)
        return 0;
    uint8_t *larger = malloc(size);
    if (!larger)
        return FAIL(err, ENOMEM, "the server is out of memory");
    free(session->buffer);
    session->buffer = larger;
    session->capacity = size;
    return 0;
}

static int reply_with_info(struct session *session)
{
    struct server *server = session->server;
    struct store *store = server->store;
    struct history_record history = history_get(&store->history);
    struct ext_info info = {
        .identity = store->identity,
        .writer = history.writer,
        .boot = server->boot,
        .synced_boot = history.synced_boot,
        .host_boot = store->host_boot,
        .session = session->connection->session,
        .size = store->block->size,
        .disk_size = store->disk_size,
        .disks = (uint32_t)store->disk_count,
        .flags = (store->durable ? EXT_DURABLE : 0) | (store->read_only ? EXT_READ_ONLY : 0) |
                 (block_has(store->block, BLOCK_SPARSE) ? EXT_SPARSE : 0) |
                 (block_has(store->block, BLOCK_FAST_ZERO) ? EXT_FAST_ZERO : 0) |
                 (server->machine.mounted ? EXT_MOUNTED : 0) |
                 (store->history.fd < 0 ? EXT_FORGETS_WRITER : 0),
        .dialect = server->options.dialect,
    };
    struct holder holder;
    claim_holder(&server->claim, &holder);
    memcpy(info.holder, holder.who.name, sizeof info.holder);
    ext_info_encode(&info, session->buffer);
    session->reply_size = EXT_INFO_SIZE;
    return 0;
}

static void enter_session(struct session *session, uint64_t number)
{
    session->connection->session = number;
    session->connection->stream.patience_ms = 0;
}

/* RAM disks stay mounted afterwards, so that a classic MOUNT fails and does not erase them. */
static int mount_for_holder(struct session *session, struct error *err)
{
    struct server *server = session->server;
    int rc = claim_enter(&server->claim, session->connection->session, err);
    if (rc)
        return rc;
    if (!server->store->durable && !server->machine.mounted)
        rc = machine_mount(&server->machine, err);
    claim_leave(&server->claim);
    return rc;
}

static int take_claim(struct session *session, const struct ext_request *request, struct error *err)
{
    struct connection *connection = session->connection;
    struct server *server = session->server;
    if (request->length != EXT_CLAIM_SIZE || session->is_lane)
        return FAIL(err, EINVAL, "a claim has %d bytes and does not come on a lane",
                    EXT_CLAIM_SIZE);
    struct holder holder = {.fd = connection->stream.fd};
    ext_claim_decode(session->buffer, &holder.who);
    if (server->store->read_only) {
        enter_session(session, server->reader_session);
    } else if (connection->holds_claim) {
        claim_rename(&server->claim, connection->session, holder.who.name);
    } else {
        uint64_t number;
        if (claim_take(&server->claim, &holder, &number, err))
            return err->code;
        enter_session(session, number);
        connection->holds_claim = true;
        session->client = holder.who.client;
        log_line(server->options.log, "the JBOD is claimed by %s", holder.who.name);
    }
    if (connection->holds_claim && mount_for_holder(session, err))
        return err->code;
    return reply_with_info(session);
}

static int join(struct session *session, uint64_t number, struct error *err)
{
    struct server *server = session->server;
    if (session->connection->session)
        return FAIL(err, EINVAL, "the connection already has a session");
    if (number != server->reader_session) {
        if (claim_add_lane(&server->claim, number, &session->client, err))
            return err->code;
        session->is_lane = true;
    }
    enter_session(session, number);
    return 0;
}

static int check_transfer(const struct session *session, const struct ext_request *request,
                          struct error *err)
{
    if (request->command >= COUNT_OF(TRANSFERS) || !TRANSFERS[request->command].name ||
        request->flags & ~TRANSFERS[request->command].flags)
        return FAIL(err, ENOTSUP, "command %u with flags %u is unknown", request->command,
                    request->flags);
    if (request->length > TRANSFERS[request->command].max_length)
        return FAIL(err, EOVERFLOW, "%s is limited to %" PRIu64 " bytes",
                    TRANSFERS[request->command].name, TRANSFERS[request->command].max_length);
    if ((request->length == 0 && request->command != EXT_FLUSH) ||
        !range_fits(request->offset, request->length, session->server->store->block->size))
        return FAIL(err, EINVAL, "the range is empty or passes the end of the JBOD");
    return 0;
}

static int examine(struct session *session, struct block_request *job, struct error *err)
{
    struct block *disks = session->server->store->block;
    if (job->op == BLOCK_EXTENT) {
        struct block_extent extent;
        if (block_do(disks, BLOCK_EXTENT, job->offset, job->length, &extent, err))
            return err->code;
        ext_extent_encode(extent.length, extent.hole, session->buffer);
        session->reply_size = EXT_EXTENT_SIZE;
        return 0;
    }
    if (reserve(session, job->length, err) ||
        block_do(disks, BLOCK_READ, job->offset, job->length, session->buffer, err))
        return err->code;
    session->reply_size = (uint32_t)job->length;
    if (job->op == BLOCK_READ)
        return 0;
    struct id checksum;
    if (checksum_bytes(session->buffer, job->length, job->by_signature, &checksum, err))
        return err->code;
    memcpy(session->buffer, &checksum, sizeof checksum);
    session->reply_size = sizeof checksum;
    return 0;
}

static int transfer(struct session *session, const struct ext_request *request, struct error *err)
{
    struct store *store = session->server->store;
    int rc = check_transfer(session, request, err);
    if (rc)
        return rc;
    struct block_request job = {.op = TRANSFERS[request->command].op,
                                .fua = request->flags & EXT_FLAG_FUA,
                                .by_signature = request->flags & EXT_FLAG_BY_SIGNATURE,
                                .offset = request->offset,
                                .length = request->length,
                                .data = session->buffer};
    if (job.op == BLOCK_FLUSH)
        rc = store->durable && !store->read_only ? block_flush(store->block, err) : 0;
    else if (!block_op_changes(job.op))
        rc = examine(session, &job, err);
    else if (store->read_only || session->is_lane || session->connection->holds_claim)
        rc = store_change(store, &session->client, &job, err);
    else
        rc = FAIL(err, EPERM, "a change needs the claim");
    if (session->server->options.verbose)
        log_line(session->server->options.log,
                 "received %s [offset = %" PRIu64 " length = %" PRIu64 " flags = %u], result = %d",
                 TRANSFERS[request->command].name, job.offset, job.length, request->flags,
                 rc ? -1 : 0);
    return rc;
}

static int execute(struct session *session, const struct ext_request *request, struct error *err)
{
    if (request->command == EXT_INFO)
        return reply_with_info(session);
    if (request->command == EXT_CLAIM)
        return take_claim(session, request, err);
    if (request->command == EXT_JOIN)
        return join(session, request->offset, err);
    struct claim *claim = &session->server->claim;
    bool fenced = session->is_lane || session->connection->holds_claim;
    if (fenced && claim_enter(claim, session->connection->session, err))
        return err->code;
    int rc = request->command == EXT_PING ? 0 : transfer(session, request, err);
    if (fenced)
        claim_leave(claim);
    return rc;
}

static int send_reply(struct session *session, uint64_t tag, const struct error *failure,
                      struct error *err)
{
    struct ext_reply reply = {.tag = tag, .length = session->reply_size};
    const void *payload = session->buffer;
    if (failure) {
        reply.error = failure->code;
        reply.length = (uint32_t)strnlen(failure->text, EXT_MAX_MESSAGE);
        payload = failure->text;
        if (failure->code != session->last_failure)
            log_line(session->server->options.log, "a request from %s was refused or failed: %s",
                     session->connection->peer.text, failure->text);
        session->last_failure = failure->code;
    }
    uint8_t header[EXT_REPLY_SIZE];
    ext_reply_encode(&reply, header);
    return stream_write(&session->connection->stream, header, sizeof header, payload, reply.length,
                        err);
}

/* Without memory for the payload it is read in pieces and dropped, which keeps the stream whole. */
static int receive_payload(struct session *session, size_t size, struct error *failure,
                           struct error *err)
{
    reserve(session, size, failure);
    int rc = 0;
    for (size_t done = 0; !rc && done < size; done += session->capacity)
        rc = stream_read(&session->connection->stream, session->buffer,
                         min_u64(session->capacity, size - done), err);
    return rc;
}

static int serve_request(struct session *session, struct error *err)
{
    uint8_t header[EXT_REQUEST_SIZE];
    struct ext_request request;
    int rc = stream_read_eagerly(&session->connection->stream, header, sizeof header, err);
    if (rc || (rc = ext_request_decode(header, &request, err)))
        return rc;
    struct error failure;
    failure.code = 0;
    session->reply_size = 0;
    if (ext_request_has_payload(&request)) {
        if (request.length > EXT_MAX_TRANSFER) {
            rc = FAIL(err, EOVERFLOW, "a payload is limited to %d bytes", EXT_MAX_TRANSFER);
            send_reply(session, request.tag, err, &failure);
            return rc;
        }
        if ((rc = receive_payload(session, request.length, &failure, err)))
            return rc;
    }
    bool failed = failure.code || execute(session, &request, &failure);
    return send_reply(session, request.tag, failed ? &failure : NULL, err);
}

int serve_extension(struct connection *connection, struct error *err)
{
    struct server *server = connection->server;
    struct session session = {.connection = connection, .server = server};
    connection->stream.deadline = NO_DEADLINE;
    connection->stream.patience_ms = server->options.handshake_ms; /* Until it has a session. */
    int rc = reserve(&session, 4 * KIB, err);
    while (!rc && !connection->dismissed)
        rc = serve_request(&session, err);
    if (session.is_lane)
        claim_drop_lane(&server->claim, connection->session);
    free(session.buffer);
    return rc;
}
