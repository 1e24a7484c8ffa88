#include "link/greeting.h"

#include "transport/packet_io.h"
#include "transport/tcp.h"
#include "wire/offer.h"

#include "transport/local_socket.h"
#include <string.h>

enum { COMMON_HEADER = 5 };

void hang_up(struct stream *stream, bool replies_outstanding)
{
    if (replies_outstanding)
        tcp_reset(stream->fd);
    else
        tcp_reset_on_close(stream->fd, false);
    stream_close(stream);
}

int greeting_failed(struct error *err)
{
    if (err->code == ETIMEDOUT)
        return FAIL(err, ETIMEDOUT,
                    "connected, but no answer within the timeout: the server is busy with another "
                    "client, hung, or not a JBOD; stop the other client or check the address");
    if (err->code == EPROTO)
        return FAIL(err, EPROTO, "the peer is not a JBOD server (%s); check the address and port",
                    err->text);
    if (err->code == EPIPE || err->code == ECONNRESET)
        return FAIL(
            err, EPIPE,
            "%s during the handshake: the peer is not a JBOD server or refuses this client; "
            "check the address and the server's log",
            err->text);
    return err->code;
}

static int expect_refusal(struct stream *stream, enum framing framing, struct error *err)
{
    struct packet reply;
    uint8_t block[CLASSIC_BLOCK_SIZE];
    int rc = packet_receive_reply(stream, framing, UINT32_MAX, &reply, block, err);
    if (!rc && !reply.failed)
        rc = FAIL(err, EPROTO, "it accepted an unknown command");
    return rc;
}

static int probe_framing(struct stream *stream, enum framing *framing, struct error *err)
{
    uint8_t reply[PACKET_MAX_HEADER], expected[PACKET_MAX_HEADER];
    int rc = stream_write(stream, FRAMING_PROBE, sizeof FRAMING_PROBE, NULL, 0, err);
    if (rc || (rc = stream_read(stream, reply, COMMON_HEADER, err)))
        return rc;
    *framing = reply[COMMON_HEADER - 1] ? FRAMING_INFO5 : FRAMING_LEN8;
    size_t size = packet_encode(*framing, framing_probe_op(*framing), true, NULL, expected);
    if (memcmp(reply, expected, COMMON_HEADER) == 0 &&
        (rc = stream_read(stream, reply + COMMON_HEADER, size - COMMON_HEADER, err)))
        return rc;
    if (memcmp(reply, expected, COMMON_HEADER) != 0 || memcmp(reply, expected, size) != 0)
        return FAIL(err, EPROTO, "it did not refuse the probe as one does");
    if (*framing == FRAMING_LEN8)
        return 0;
    rc = stream_write(stream, FRAMING_PROBE_TAIL, sizeof FRAMING_PROBE_TAIL, NULL, 0, err);
    return rc ? rc : expect_refusal(stream, *framing, err);
}

static int find_framing(const struct target *target, struct stream *stream, enum framing *framing,
                        struct error *err)
{
    const struct dialect *stated = &target->dialect;
    if (!target->dialect_is_stated ||
        command_in_op(stated->framing, stated->command_shift, framing_probe_op(stated->framing)) ==
            COMMAND_UNKNOWN)
        return probe_framing(stream, framing, err);
    /* The probe is a real command in the stated dialect. An op of all ones never is, and to a
     * server of the other framing this packet is incomplete, so that one only stays silent. */
    *framing = stated->framing;
    int rc = packet_send(stream, *framing, UINT32_MAX, false, NULL, err);
    return rc ? rc : expect_refusal(stream, *framing, err);
}

/* A TLS hello would decode as commands on a vendor server, so it waits for the answer. */
static int make_offer(const struct target *target, bool want_extension, struct stream *stream,
                      struct greeting *greeting, struct error *err)
{
    struct tcp_ports ports =
        want_extension ? tcp_ports_within_host(stream->fd) : (struct tcp_ports){0};
    struct offer offer = {EXTENSION_VERSION, EXTENSION_VERSION, want_extension,
                          target->psk,       ports.own,         ports.peer};
    uint8_t block[CLASSIC_BLOCK_SIZE];
    struct packet reply;
    offer_encode(&offer, block);
    if (packet_send(stream, greeting->framing, OFFER_OP, false, block, err) ||
        packet_receive_reply(stream, greeting->framing, OFFER_OP, &reply, block, err))
        return greeting_failed(err);
    if (reply.failed && target->psk)
        return FAIL(err, EACCES,
                    "it is a vendor server, which has no TLS; leave out the key to use plain text");
    if (reply.failed)
        return 0;
    struct answer answer;
    if (!reply.has_block || !answer_decode(block, &answer) || answer.version > EXTENSION_VERSION) {
        error_set(err, EPROTO, "it accepted the offer with a malformed answer");
        return greeting_failed(err);
    }
    if (answer.version == 0)
        return FAIL(err, EACCES, "refused: %s", answer.reason);
    greeting->extension = want_extension;
    if (offer.port) /* Anyone here could take a name that a server elsewhere gives. */
        greeting->local_socket = answer.local_socket;
    return 0;
}

/* What stays the same while one key after another is tried. */
struct approach {
    const struct target *target;
    struct id local_socket;
    bool want_extension;
    const atomic_bool *cancel;
    int64_t deadline;
    bool key_was_refused; /* By the last attempt. A server only hangs up, so this is a guess. */
};

static int dial(const struct approach *approach, int *fd, bool *is_local, struct error *err)
{
    const struct target *target = approach->target;
    if (target->dial)
        return target->dial(target->dial_context, fd, err);
    *is_local = !id_is_none(&approach->local_socket) &&
                !local_socket_connect(&approach->local_socket, fd, err);
    if (*is_local)
        return 0;
    return tcp_connect(&target->address, approach->deadline, approach->cancel, fd, err);
}

static int attempt(struct approach *approach, const struct psk_key *key, struct stream *stream,
                   struct greeting *greeting, struct error *err)
{
    const struct target *target = approach->target;
    approach->key_was_refused = false;
    int fd;
    bool is_local = false;
    int rc = dial(approach, &fd, &is_local, err);
    if (rc)
        return rc;
    tcp_reset_on_close(fd, true); /* Even SIGKILL then spares a vendor server its SIGPIPE. */
    stream_init(stream, fd);
    stream->deadline = approach->deadline;
    stream->cancel = approach->cancel;
    stream->is_local = is_local;
    *greeting = (struct greeting){0};

    rc = find_framing(target, stream, &greeting->framing, err)
             ? greeting_failed(err)
             : make_offer(target, approach->want_extension, stream, greeting, err);
    if (!rc && target->psk) {
        rc = psk_connect(target->psk, key, stream, err);
        approach->key_was_refused = rc == EPIPE || rc == ECONNRESET || rc == ECONNABORTED;
    }
    if (rc)
        hang_up(stream, true);
    return rc;
}

static int try_each_key(struct approach *approach, struct stream *stream, struct greeting *greeting,
                        struct error *err)
{
    const struct psk *psk = approach->target->psk;
    struct error unread;
    int reload_rc = psk_reload(psk, &unread), rc = 0;
    struct psk_key key;
    for (size_t i = 0; psk_key_at(psk, i, &key); i++) {
        rc = attempt(approach, &key, stream, greeting, err);
        if (!approach->key_was_refused)
            break;
    }
    if (!rc)
        greeting->key = key;
    explicit_bzero(&key, sizeof key);
    if (approach->key_was_refused && reload_rc && reload_rc != ESPIPE)
        return FAIL(err, rc, "%s; the old keys were used: %s", err->text, unread.text);
    return rc;
}

int greet(const struct target *target, bool want_extension, const atomic_bool *cancel,
          struct stream *stream, struct greeting *greeting, struct error *err)
{
    struct approach approach = {.target = target,
                                .want_extension = want_extension,
                                .cancel = cancel,
                                .deadline = now_ms() + target->timeout_ms};
    if (target->psk)
        return try_each_key(&approach, stream, greeting, err);
    return attempt(&approach, NULL, stream, greeting, err);
}

int greet_again(const struct target *target, const struct psk_key *key,
                const struct id *local_socket, int64_t timeout_ms, const atomic_bool *cancel,
                struct stream *stream, struct greeting *greeting, struct error *err)
{
    struct approach approach = {.target = target,
                                .local_socket = *local_socket,
                                .want_extension = true,
                                .cancel = cancel,
                                .deadline = now_ms() + timeout_ms};
    return attempt(&approach, key, stream, greeting, err);
}
