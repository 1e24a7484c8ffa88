/* A connection that speaks the extension. It serves its requests in turn; a client gets
 * concurrency by joining more connections to its session. */
#include "server/transfer.h"
#include "util/numbers.h"

#include <stdlib.h>

/* A reply that took so long leaves at once, or a batch on a slow disk would look like a hang. */
enum { SILENCE_US = 1000 };

static bool may_write(const struct session *session)
{
    return session->connection->right >= RIGHT_WRITE;
}

static int reply_with_info(struct session *session)
{
    struct server *server = session->server;
    struct store *store = session->served->store;
    struct history_record history = history_get(&store->history);
    struct ext_info info = {
        .identity = store_identity(store),
        .writer = history.writer,
        .boot = session->served->boot,
        .synced_boot = history.synced_boot,
        .host_boot = store->host_boot,
        .session = session->connection->session,
        .size = store->block->size,
        .disk_size = store->disk_size,
        .disks = (uint32_t)store->disk_count,
        .flags = (store->durable ? EXT_DURABLE : 0) |
                 (store->read_only || !may_write(session) ? EXT_READ_ONLY : 0) |
                 (block_has(store->block, BLOCK_SPARSE) ? EXT_SPARSE : 0) |
                 (block_has(store->block, BLOCK_FAST_ZERO) ? EXT_FAST_ZERO : 0) |
                 (history.is_modified ? EXT_MODIFIED : 0) |
                 (session->served->machine.mounted ? EXT_MOUNTED : 0) |
                 (store->history.fd < 0 ? EXT_FORGETS_WRITER : 0) | EXT_REVISED | EXT_TIMES |
                 EXT_UPKEEP | (server->options.hooks ? EXT_LAYERED : 0) |
                 (block_has(store->block, BLOCK_TELLS_ALLOCATION) ? EXT_TELLS_ALLOCATION : 0) |
                 (block_has(store->block, BLOCK_SUMMED) ? EXT_SUMMED : 0) |
                 (block_has(store->block, BLOCK_GIVES_SUMS) ? EXT_GIVES_SUMS : 0),
        .grace_ms = session->connection->holds_claim ? claim_grace_ms(&session->served->claim) : 0,
        .dialect = server->options.dialect,
    };
    struct holder holder;
    claim_holder(&session->served->claim, &holder);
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
    int rc = claim_enter(&session->served->claim, session->connection->session, err);
    if (rc)
        return rc;
    if (!session->served->store->durable && !session->served->machine.mounted)
        rc = machine_mount(&session->served->machine, err);
    claim_leave(&session->served->claim);
    return rc;
}

static int take_claim(struct session *session, const struct ext_request *request, struct error *err)
{
    struct connection *connection = session->connection;
    struct server *server = session->server;
    if (request->length != EXT_CLAIM_SIZE || session->is_lane)
        return FAIL(err, EINVAL, "a claim has %d bytes and does not come on a lane",
                    EXT_CLAIM_SIZE);
    struct holder holder = {.fd = connection->stream.fd,
                            .is_reader = request->flags & EXT_FLAG_READER || !may_write(session),
                            .is_returning = request->flags & EXT_FLAG_RETURNING,
                            .caches = request->flags & EXT_FLAG_CACHES};
    ext_claim_decode(session->buffer, &holder.who);
    if (session->served->store->read_only) {
        enter_session(session, session->served->reader_session);
    } else if (connection->holds_claim) {
        claim_rename(&session->served->claim, connection->session, holder.who.name);
    } else {
        uint64_t number;
        if (claim_take(&session->served->claim, &holder, &number, err))
            return err->code;
        enter_session(session, number);
        connection->holds_claim = true;
        session->client = holder.who.client;
        log_line(server->options.log, "%s is claimed by %s", session->served->title,
                 holder.who.name);
    }
    if (connection->holds_claim && mount_for_holder(session, err))
        return err->code;
    return reply_with_info(session);
}

static int join(struct session *session, uint64_t number, struct error *err)
{
    if (session->connection->session)
        return FAIL(err, EINVAL, "the connection already has a session");
    if (number != session->served->reader_session) {
        if (claim_add_lane(&session->served->claim, number, &session->client, err))
            return err->code;
        session->is_lane = true;
    }
    enter_session(session, number);
    return 0;
}

static int mark(struct session *session, uint64_t count, struct error *err)
{
    if (!is_under_claim(session))
        return FAIL(err, EPERM, "a mark needs the claim");
    struct id writer = ext_client_id(ext_client_name(&session->client), count);
    struct history *history = &session->served->store->history;
    int rc = history_set_writer(history, &writer, err);
    return rc ? rc : history_accept_modification(history, err);
}

/* Every offset changes its meaning, so the session ends, with no request of its under way. */
static int prepend(struct session *session, size_t size, struct error *err)
{
    struct server *server = session->server;
    struct store *store = session->served->store;
    if (!is_under_claim(session))
        return FAIL(err, EPERM, "a header needs the claim");
    if (!size || size % SUM_BLOCK)
        return FAIL(err, EINVAL, "a header has whole blocks of %d bytes", SUM_BLOCK);
    if (claim_freeze(&session->served->claim, session->connection->session, err))
        return err->code;
    const struct block *before = store->block;
    int rc = store->durable ? block_flush(store->block, err) : 0;
    if (!rc && !(rc = store_prepend(store, session->buffer, size, err)))
        log_line(server->options.log, "the JBOD now has a header of %zu bytes before its disks",
                 size);
    claim_thaw(&session->served->claim, store->block != before);
    return rc;
}

static int strip(struct session *session, struct error *err)
{
    struct server *server = session->server;
    if (!is_under_claim(session))
        return FAIL(err, EPERM, "dropping a header needs the claim");
    if (claim_freeze(&session->served->claim, session->connection->session, err))
        return err->code;
    int rc = store_strip(session->served->store, err);
    if (!rc)
        log_line(server->options.log, "the JBOD's header is dropped");
    claim_thaw(&session->served->claim, !rc);
    return rc;
}

static int reply_with_space(struct session *session, unsigned flags, struct jbod_space space)
{
    const struct pool_hooks *hooks = session->server->options.hooks;
    if (hooks)
        hooks->amend_space(session->connection, flags & EXT_FLAG_IN_DEMAND, &space);
    ext_space_encode(&space, session->buffer);
    session->reply_size = EXT_SPACE_SIZE;
    return 0;
}

static int reply_with_note(struct session *session, struct error *err)
{
    if (store_read_note(session->served->store, session->buffer, err))
        return err->code;
    session->reply_size = EXT_NOTE_SIZE;
    return 0;
}

static int write_note(struct session *session, uint64_t size, struct error *err)
{
    struct store *store = session->served->store;
    if (!store->read_only && !is_under_claim(session))
        return FAIL(err, EPERM, "writing the note needs the claim");
    if (size != EXT_NOTE_SIZE)
        return FAIL(err, EINVAL, "a note has %d bytes", EXT_NOTE_SIZE);
    return store_write_note(store, session->buffer, err);
}

static int dispatch(struct session *session, const struct ext_request *request, struct error *err)
{
    switch (request->command) {
    case EXT_PING:
        return 0;
    case EXT_SPACE:
        return reply_with_space(session, request->flags, store_space(session->served->store));
    case EXT_MARK:
        return mark(session, request->offset, err);
    case EXT_PREPEND:
        return prepend(session, request->length, err);
    case EXT_STRIP:
        return strip(session, err);
    case EXT_READ_NOTE:
        return reply_with_note(session, err);
    case EXT_WRITE_NOTE:
        return write_note(session, request->length, err);
    default:
        return session_transfer(session, request, err);
    }
}

static int execute_on_jbod(struct session *session, const struct ext_request *request,
                           struct error *err)
{
    if (request->command == EXT_INFO)
        return reply_with_info(session);
    /* This fails with ESTALE, on which a client ends the link and keeps trying to make another. */
    if (store_check_files(session->served->store, err))
        return err->code;
    if (request->command == EXT_CLAIM)
        return take_claim(session, request, err);
    if (request->command == EXT_JOIN)
        return join(session, request->offset, err);
    struct claim *claim = &session->served->claim;
    bool fenced = is_under_claim(session);
    if (fenced && claim_enter(claim, session->connection->session, err))
        return err->code;
    int rc = dispatch(session, request, err);
    if (fenced)
        claim_leave(claim);
    return rc;
}

static int open_volume(struct session *session, const struct ext_request *request,
                       struct error *err)
{
    struct id volume = ext_open_volume(request);
    struct ext_opened opened;
    if (session->served)
        return FAIL(err, EINVAL, "the connection already has a volume");
    if (session->server->options.hooks->open(session->connection, &volume, &opened, err))
        return err->code;
    session->served = session->connection->served;
    ext_opened_encode(&opened, session->buffer);
    session->reply_size = EXT_OPENED_SIZE;
    return 0;
}

static int ask_pool(struct session *session, size_t size, struct error *err)
{
    struct connection *connection = session->connection;
    json_object *reply;
    if (session->served)
        return FAIL(err, EINVAL, "a connection that has opened a volume cannot ask the pool");
    connection->stream.patience_ms = 0; /* A command keeps its locks while it works elsewhere. */
    if (session->server->options.hooks->request(connection, (char *)session->buffer, size, &reply,
                                                err))
        return err->code;
    const char *text = json_object_to_json_string_length(reply, JSON_C_TO_STRING_PLAIN, &size);
    int rc = !text                     ? FAIL_MEMORY(err)
             : size > EXT_MAX_TRANSFER ? FAIL(err, EOVERFLOW, "the reply is too long")
                                       : session_reserve(session, size, err);
    if (!rc) {
        memcpy(session->buffer, text, size);
        session->reply_size = (uint32_t)size;
    }
    json_object_put(reply);
    return rc;
}

/* This does not enter the JBOD, since a cut waits until no request is inside. */
static int work_on_layers(struct session *session, size_t size, struct error *err)
{
    struct connection *connection = session->connection;
    struct claim *claim = session->served ? &session->served->claim : NULL;
    if (claim && !is_under_claim(session))
        return FAIL(err, EPERM, "LAYER needs the claim on a connection that has opened a volume");
    if (claim && claim_enter(claim, connection->session, err))
        return err->code;
    connection->stream.patience_ms = 0;
    int rc = session->server->options.hooks->layer(connection, session->buffer, &size, err);
    session->reply_size = rc ? 0 : (uint32_t)size;
    if (claim)
        claim_leave(claim);
    return rc;
}

/* Lists what a reader may do, so that a command that is added later needs the right to write. */
static int check_right(const struct session *session, const struct ext_request *request,
                       struct error *err)
{
    static const unsigned READING = 1U << EXT_INFO | 1U << EXT_CLAIM | 1U << EXT_JOIN |
                                    1U << EXT_PING | 1U << EXT_SPACE | 1U << EXT_READ_NOTE |
                                    1U << EXT_READ | 1U << EXT_FLUSH | 1U << EXT_EXTENT |
                                    1U << EXT_CHECKSUM | 1U << EXT_SUMS | 1U << EXT_DOUBT;
    if (request->command == EXT_PREPEND || request->command == EXT_STRIP)
        return FAIL(err, ENOTSUP, "a volume's JBOD has its header within it");
    if (may_write(session) ||
        (request->command < CHAR_BIT * sizeof READING && READING >> request->command & 1 &&
         !(request->flags & EXT_FLAG_ADOPT)))
        return 0;
    return FAIL(err, EROFS, "this key may only read the volume");
}

/* A pause may take longer than a client waits for a heartbeat, so that does without the store. */
static int answer_heartbeat_in_pause(struct session *session, unsigned flags, struct error *err)
{
    struct claim *claim = &session->served->claim;
    if (claim_enter(claim, session->connection->session, err))
        return err->code;
    claim_leave(claim);
    return reply_with_space(session, flags, (struct jbod_space){0});
}

static int execute(struct session *session, const struct ext_request *request, struct error *err)
{
    if (session->connection->stream.is_local && !session->connection->session &&
        request->command != EXT_OPEN && request->command != EXT_JOIN)
        return FAIL(err, EPERM, "%s", LOCAL_IS_FOR_LANES);
    if (!session->server->options.hooks)
        return execute_on_jbod(session, request, err);
    if (request->command == EXT_OPEN)
        return open_volume(session, request, err);
    if (request->command == EXT_POOL)
        return ask_pool(session, request->length, err);
    if (request->command == EXT_LAYER)
        return work_on_layers(session, request->length, err);
    if (!session->served)
        return FAIL(err, EINVAL, "%s", POOL_NEEDS_VOLUME);
    if (check_right(session, request, err))
        return err->code;
    if (!served_try_to_enter(session->served)) {
        if (request->command == EXT_SPACE && is_under_claim(session) &&
            !session->served->has_failed)
            return answer_heartbeat_in_pause(session, request->flags, err);
        if (served_enter(session->served, err))
            return err->code;
    }
    int rc = execute_on_jbod(session, request, err);
    served_leave(session->served);
    return rc;
}

/* Replies to a batch travel together, but none waits for the network or for a sync. */
static bool has_batch_in_hand(const struct stream *stream)
{
    struct ext_request next;
    struct error ignored;
    return stream_buffered(stream) >= EXT_REQUEST_SIZE &&
           !ext_request_decode(stream_peek(stream), &next, &ignored) &&
           next.flags == EXT_FLAG_TIMED &&
           (next.command == EXT_READ ||
            (next.command == EXT_WRITE &&
             next.length <= stream_buffered(stream) - EXT_REQUEST_SIZE));
}

static int send_reply(struct session *session, struct ext_reply reply, bool may_wait,
                      const struct error *failure, struct error *err)
{
    struct stream *stream = &session->connection->stream;
    reply.length = session->reply_size;
    const void *payload = session->buffer;
    if (failure) {
        reply.error = failure->code;
        reply.length = (uint32_t)strnlen(failure->text, EXT_MAX_MESSAGE);
        payload = failure->text;
        bool names_volume = session->served && session->server->options.hooks;
        log_line(session->server->options.log, "a request from %s%s%s was refused or failed: %s",
                 session->connection->peer.host, names_volume ? " for " : "",
                 names_volume ? session->served->title : "", failure->text);
    }
    uint8_t header[EXT_REPLY_SIZE];
    ext_reply_encode(&reply, header);
    return may_wait && has_batch_in_hand(stream)
               ? stream_write_later(stream, header, sizeof header, payload, reply.length, err)
               : stream_write(stream, header, sizeof header, payload, reply.length, err);
}

/* Without memory for the payload it is read in pieces and dropped, which keeps the stream whole. */
static int receive_payload(struct session *session, size_t size, struct error *failure,
                           struct error *err)
{
    session_reserve(session, size, failure);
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
    struct ext_reply reply = {.tag = request.tag};
    struct error failure;
    failure.code = 0;
    session->reply_size = 0;
    if (ext_request_has_payload(&request)) {
        if (request.length > EXT_MAX_TRANSFER) {
            rc = FAIL(err, EOVERFLOW, "a payload is limited to %d bytes", EXT_MAX_TRANSFER);
            send_reply(session, reply, false, err, &failure);
            return rc;
        }
        if (request.command == EXT_LAYER) /* Its reply takes the place of its payload. */
            session_reserve(session, EXT_MAX_TRANSFER, &failure);
        if ((rc = receive_payload(session, request.length, &failure, err)))
            return rc;
    }
    if (request.command == EXT_WRITE && stream_buffered(&session->connection->stream))
        stream_note_write_batch(&session->connection->stream);
    int64_t start = request.flags & EXT_FLAG_TIMED ? now_us() : 0;
    bool failed = failure.code || execute(session, &request, &failure);
    uint64_t spent_us = start ? (uint64_t)(now_us() - start) : 0;
    reply.was_slow = spent_us > EXT_SLOW_US + request.length / KIB;
    if (failed &&
        failure.code == ENOTCONN) /* A disk is away, which a client rides out as a crash. */
        return FAIL(err, ENOTCONN, "%s", failure.text);
    return send_reply(session, reply, spent_us < SILENCE_US, failed ? &failure : NULL, err);
}

int serve_extension(struct connection *connection, struct error *err)
{
    struct server *server = connection->server;
    struct session session = {
        .connection = connection, .server = server, .served = connection->served};
    connection->stream.deadline = NO_DEADLINE;
    connection->stream.patience_ms = server->options.handshake_ms; /* Until it has a session. */
    int rc = session_reserve(&session, 4 * KIB, err);
    while (!rc && !connection->dismissed)
        rc = serve_request(&session, err);
    struct error ignored; /* The connection ends either way. */
    stream_write(&connection->stream, NULL, 0, NULL, 0, &ignored);
    if (session.is_lane)
        claim_drop_lane(&session.served->claim, connection->session);
    free(session.buffer);
    return rc;
}
