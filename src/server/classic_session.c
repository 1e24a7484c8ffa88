/* A connection's classic phase: vendor commands, and the offer that may lead beyond them. */
#include "server/connection.h"
#include "transport/packet_io.h"
#include "transport/tcp.h"
#include "wire/hint.h"
#include "wire/offer.h"

#include <stdio.h>

struct session {
    struct connection *connection;
    struct holder self;
    bool has_spoken, wait_is_logged;
    struct hint hint;
    size_t pending; /* Replies are gathered while more requests are at hand. */
    uint8_t replies[32 * PACKET_MAX_SIZE];
};

static int send_replies(struct session *session, struct error *err)
{
    size_t size = session->pending;
    session->pending = 0;
    return stream_write(&session->connection->stream, session->replies, size, NULL, 0, err);
}

static void queue_reply(struct session *session, uint32_t op, bool failed, const uint8_t *block)
{
    session->pending += packet_encode(session->connection->server->options.dialect.framing, op,
                                      failed, block, session->replies + session->pending);
}

static void log_command(log_sink log, const struct operation *operation, bool failed,
                        const uint8_t *block)
{
    enum { ROW = 16, WORD = 5 };
    log_line(log, "received cmd id = %u (%s) [disk id = %u block id = %u], result = %d",
             operation->code, command_name(operation->command), operation->disk, operation->block,
             failed ? -1 : 0);
    if (operation->command != COMMAND_WRITE_BLOCK || !block)
        return;
    log_line(log, "block contents:");
    for (size_t start = 0; start < CLASSIC_BLOCK_SIZE; start += ROW) {
        char row[ROW * WORD + 1];
        for (size_t i = 0; i < ROW; i++)
            snprintf(row + i * WORD, WORD + 1, "0x%02x ", block[start + i]);
        log_line(log, "%s", row);
    }
}

static void log_any_wait(struct session *session)
{
    struct connection *connection = session->connection;
    struct holder holder;
    if (session->wait_is_logged || !connection->served || connection->stream.is_local ||
        !claim_holder(&connection->server->served->claim, &holder) || !holder.classic)
        return;
    session->wait_is_logged = true;
    log_line(connection->server->options.log,
             "client %s port %u is waiting: the JBOD is held by %s", connection->peer.host,
             connection->peer.port, holder.who.name);
}

static void suggest(struct session *session, unsigned dialects)
{
    struct connection *connection = session->connection;
    struct server *server = connection->server;
    if (!dialects || !server->served ||
        !(dialects & ~atomic_fetch_or(&server->served->machine.suggested, dialects)))
        return;
    log_line(server->options.log,
             "client %s port %u: its ops make no sense in dialect %s, but do in %s; "
             "restart the server with your edition's --dialect",
             connection->peer.host, connection->peer.port,
             dialect_format(&server->options.dialect).text, hint_format(dialects).text);
}

/* In the other framing no packet may ever be complete, so this looks at the bytes as they came. */
static int check_framing(struct session *session, struct error *err)
{
    struct stream *stream = &session->connection->stream;
    uint8_t first;
    int rc = stream_read(stream, &first, 1, err);
    if (rc)
        return rc;
    stream->start--;
    suggest(session, hint_check_framing(&session->hint, stream->buffer + stream->start,
                                        stream_buffered(stream)));
    return 0;
}

static int check_geometry(const struct server *server, struct error *err)
{
    if (!server->served)
        return FAIL(err, EINVAL, "%s", POOL_NEEDS_VOLUME);
    if (store_is_classic(server->served->store))
        return 0;
    return FAIL(err, EINVAL, "a classic client needs the classic geometry, 16 disks of 64 KiB");
}

static int admit(struct session *session, struct error *err)
{
    struct connection *connection = session->connection;
    struct server *server = connection->server;
    if (connection->holds_claim)
        return 0;
    if (server->options.psk && !connection->stream.tls)
        return FAIL(err, EACCES, "refused: it did not authenticate");
    if (connection->stream.is_local)
        return FAIL(err, EACCES, "refused: %s", LOCAL_IS_FOR_LANES);
    log_any_wait(session);
    uint64_t number;
    if (check_geometry(server, err) ||
        claim_take(&server->served->claim, &session->self, &number, err))
        return FAIL_WITHIN(err, "refused");
    connection->session = number;
    connection->holds_claim = true;
    connection->stream.deadline = NO_DEADLINE;
    return 0;
}

static int run_command(struct session *session, const struct packet *packet, const uint8_t *in,
                       struct error *err)
{
    struct server *server = session->connection->server;
    const struct server_options *options = &server->options;
    struct operation operation = op_decode(&options->dialect, packet->op);
    /* In an unpublished dialect the probe may spell a real command, such as MOUNT. */
    if (!session->has_spoken && packet->op == framing_probe_op(options->dialect.framing))
        operation.command = COMMAND_UNKNOWN;
    uint8_t out[CLASSIC_BLOCK_SIZE] = {0};
    int rc = 0, outcome = EINVAL;
    if (operation.command != COMMAND_UNKNOWN && !(rc = admit(session, err)) &&
        !(rc = store_check_files(server->served->store, err)) &&
        !(rc = claim_enter(&server->served->claim, session->connection->session, err))) {
        outcome = machine_execute(&server->served->machine, &session->self.who.client, &operation,
                                  in, out, err);
        claim_leave(&server->served->claim);
    }
    if (outcome && outcome != EINVAL)
        log_line(options->log, "%s failed: %s", command_name(operation.command), err->text);
    if (outcome == ENOTCONN) /* Only a new connection brings the disk back. */
        rc = outcome;
    if (options->verbose)
        log_command(options->transcript, &operation, outcome, in);
    suggest(session, hint_observe(&session->hint, packet->op, in));
    queue_reply(session, packet->op, outcome,
                command_returns_block(operation.command) ? out : NULL);
    return rc;
}

static int judge_offer(const struct connection *connection, const struct offer *offer,
                       struct error *err)
{
    struct server *server = connection->server;
    if (connection->stream.is_local && !offer->extension)
        return FAIL(err, EACCES, "%s", LOCAL_IS_FOR_LANES);
    if (offer->oldest_version > EXTENSION_VERSION || offer->newest_version < EXTENSION_VERSION)
        return FAIL(err, ENOTSUP, "the server speaks only version %d of the extension",
                    EXTENSION_VERSION);
    if (server->options.psk && !offer->tls)
        return FAIL(err, EACCES, "the server requires TLS; give its key with psk= or --psk");
    if (!server->options.psk && offer->tls)
        return FAIL(err, EACCES, "the server has no key for TLS; start it with --psk");
    if (offer->extension || offer->tls) /* Strangers learn nothing about a protected JBOD. */
        return 0;
    struct holder holder;
    if (server->served && claim_holder(&server->served->claim, &holder) && !holder.classic)
        return FAIL(err, EBUSY, "the JBOD is held by %s", holder.who.name);
    return check_geometry(server, err);
}

/* Records the key, so that a reload can end the connection. */
static int start_tls(struct connection *connection, struct error *err)
{
    struct server *server = connection->server;
    struct id key;
    int rc = psk_accept(server->options.psk, &connection->stream, &key, err);
    if (rc)
        return rc;
    pthread_mutex_lock(&server->lock);
    connection->key = key;
    pthread_mutex_unlock(&server->lock);
    /* A reload during the handshake could not yet see which key this connection has. */
    if (!psk_has(server->options.psk, &key))
        return FAIL(err, EACCES, "refused: its key has left the key file");
    return 0;
}

/* Through a proxy or a tunnel, the client's ports are not those that we see, though its own may be
 * by chance. Whoever put that in between meant the data to pass through it. */
static bool comes_straight_from_this_host(const struct connection *connection,
                                          const struct offer *offer)
{
    if (!offer->port)
        return false;
    struct tcp_ports ports = tcp_ports_within_host(connection->stream.fd);
    return offer->port == ports.peer && (!offer->dialled_port || offer->dialled_port == ports.own);
}

static int negotiate(struct session *session, const struct offer *offer, struct error *err)
{
    struct connection *connection = session->connection;
    struct server *server = connection->server;
    struct answer answer = {.version = EXTENSION_VERSION};
    int rc = judge_offer(connection, offer, err);
    if (rc) {
        answer.version = 0;
        snprintf(answer.reason, sizeof answer.reason, "%.199s", err->text);
    } else if (comes_straight_from_this_host(connection, offer)) {
        answer.local_socket = server->options.local_socket;
    }
    uint8_t block[CLASSIC_BLOCK_SIZE];
    answer_encode(&answer, block);
    queue_reply(session, OFFER_OP, false, block);
    if (rc)
        return FAIL_WITHIN(err, "refused");
    rc = send_replies(session, err);
    if (!rc && offer->tls)
        rc = start_tls(connection, err);
    connection->authenticated = !rc;
    return !rc && offer->extension ? serve_extension(connection, err) : rc;
}

static int serve_packet(struct session *session, struct error *err)
{
    struct connection *connection = session->connection;
    const struct server_options *options = &connection->server->options;
    struct packet packet;
    uint8_t block[CLASSIC_BLOCK_SIZE];
    int rc = session->has_spoken ? 0 : check_framing(session, err);
    if (!rc)
        rc = packet_receive(&connection->stream, options->dialect.framing, &packet, block, err);
    if (rc == ETIMEDOUT && !connection->holds_claim)
        return FAIL(err, rc, "it did not finish the handshake within the time limit");
    if (rc)
        return rc;
    struct offer offer;
    if (packet.op == OFFER_OP && packet.has_block && !connection->authenticated &&
        !connection->holds_claim && offer_decode(block, &offer))
        rc = negotiate(session, &offer, err);
    else
        rc = run_command(session, &packet, packet.has_block ? block : NULL, err);
    session->has_spoken = true;
    return rc;
}

/* Whether a whole request is at hand, so that reading it cannot block with replies unsent. */
static bool has_next_packet(const struct stream *stream, enum framing framing)
{
    size_t header = packet_header_size(framing), buffered = stream_buffered(stream);
    struct packet next;
    struct error ignored;
    return buffered >= header &&
           !packet_decode_header(framing, stream->buffer + stream->start, &next, &ignored) &&
           (!next.has_block || buffered >= header + CLASSIC_BLOCK_SIZE);
}

int serve_classic(struct connection *connection, struct error *err)
{
    struct server *server = connection->server;
    struct session session = {
        .connection = connection,
        .self = {.who.client = id_random(), .fd = connection->stream.fd, .classic = true}};
    snprintf(session.self.who.name, sizeof session.self.who.name, "a classic client at %.100s",
             connection->peer.text);
    /* Where classic programs are welcome they may connect and then idle, as with a vendor. */
    if (server->options.psk || connection->stream.is_local || !server->served ||
        !store_is_classic(server->served->store))
        connection->stream.deadline = now_ms() + server->options.handshake_ms;
    tcp_outlast(connection->stream.fd, server->options.lease_ms);
    hint_init(&session.hint, &server->options.dialect);
    hint_keep_framing(&session.hint, server->options.dialect.framing);
    log_any_wait(&session);
    int rc = server->options.no_extension ? admit(&session, err) : 0;
    while (!rc && !connection->dismissed) {
        rc = serve_packet(&session, err);
        if (!rc && (session.pending > sizeof session.replies - PACKET_MAX_SIZE ||
                    !has_next_packet(&connection->stream, server->options.dialect.framing)))
            rc = send_replies(&session, err);
    }
    suggest(&session, hint_finish(&session.hint));
    struct error ignored;
    send_replies(&session, &ignored);
    return rc;
}
