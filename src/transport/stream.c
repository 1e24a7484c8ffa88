#include "transport/stream.h"

#include "util/numbers.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Calls block for a slice and only then turn to poll, so a prompt peer costs no extra call. */
enum { SLICE_MS = 100, TLS_RECORD_SIZE = 16384, DIRECT_READ = 8192 };
/* Polling yields the processor, and a busy neighbour keeps it for milliseconds. After such a loss
 * there is no polling for REST_FACTOR times as long. */
enum { SPIN_US = 100, CROWDED_US = 1000, REST_FACTOR = 50, REST_AFTER_WRITE_BATCH_US = 100000 };

/* When a reader polls. A message that comes within SPIN_US adds one to its stream's promptness, up
 * to `most`, and a later one takes `penalty` off. */
struct spin_rule {
    unsigned needed, most, penalty;
};

/* Over TCP it pays only in an unbroken streak, which a busy machine seldom manages. */
static const struct spin_rule TCP_SPIN = {64, 64, 64}, LOCAL_SPIN = {4, 16, 2};

/* GnuTLS would make a system call to send each record, and two to receive it. */
struct records {
    size_t in_start, in_end, out_size;
    bool is_corked;
    uint8_t in[STREAM_BUFFER_SIZE], out[STREAM_BUFFER_SIZE];
};

void stream_init(struct stream *stream, int fd)
{
    memset(stream, 0, offsetof(struct stream, buffer));
    stream->fd = fd;
    stream->deadline = NO_DEADLINE;
    struct timeval slice = {.tv_usec = SLICE_MS * 1000L};
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &slice, sizeof slice);
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &slice, sizeof slice);
}

void stream_close(struct stream *stream)
{
    if (stream->tls)
        gnutls_deinit(stream->tls);
    shutdown(stream->fd, SHUT_RDWR); /* A forked process may share the descriptor. */
    close(stream->fd);
    free(stream->held);
    free(stream->records);
    stream->held = NULL;
    stream->records = NULL;
}

/* Follows a call that made no progress for a slice. */
static int await(const struct stream *stream, short events)
{
    for (int64_t silent_since = now_ms() - SLICE_MS;;) {
        if (stream->on_silence)
            stream->on_silence(stream->silence_context);
        if (stream->cancel && *stream->cancel)
            return ECANCELED;
        if (stream->impatient && !*stream->impatient)
            silent_since = now_ms();
        int64_t limit = stream->deadline;
        if (stream->patience_ms && silent_since + stream->patience_ms < limit)
            limit = silent_since + stream->patience_ms;
        int64_t left = limit - now_ms();
        if (left <= 0)
            return ETIMEDOUT;
        struct pollfd wait = {.fd = stream->fd, .events = events};
        if (poll(&wait, 1, (int)min_u64((uint64_t)left, stream->cancel ? SLICE_MS : 60000)) > 0)
            return 0;
    }
}

static bool should_retry(struct stream *stream, short events)
{
    stream->failure = errno == EAGAIN ? await(stream, events) : errno == EINTR ? 0 : errno;
    return stream->failure == 0;
}

static bool is_overdue(struct stream *stream)
{
    stream->failure =
        stream->deadline != NO_DEADLINE && now_ms() > stream->deadline ? ETIMEDOUT : 0;
    return stream->failure;
}

static void give_way(struct stream *stream)
{
    int64_t began = now_us();
    sched_yield();
    int64_t lost = now_us() - began;
    if (lost >= CROWDED_US)
        stream->crowded_until_us = began + REST_FACTOR * lost;
}

static ssize_t receive_for_a_slice(const struct stream *stream, void *bytes, size_t size, int flags)
{
    /* An even value acknowledges what has come and lets the next wait, so the peer's replies
     * gather. */
    if (stream->quick_ack)
        setsockopt(stream->fd, IPPROTO_TCP, TCP_QUICKACK, &(int){2}, sizeof(int));
    /* On a Unix socket, recv is also woken when the peer reads what we sent. poll is not. */
    if (stream->is_local && !(flags & MSG_WAITALL) &&
        !poll(&(struct pollfd){.fd = stream->fd, .events = POLLIN}, 1, SLICE_MS))
        flags |= MSG_DONTWAIT;
    return recv(stream->fd, bytes, size, flags);
}

static ssize_t socket_receive(struct stream *stream, void *bytes, size_t size, int flags)
{
    if (is_overdue(stream))
        return -1;
    ssize_t got;
    while (stream->spin_until_us && now_us() < stream->spin_until_us) {
        give_way(stream);
        got = recv(stream->fd, bytes, size, MSG_DONTWAIT);
        if (got > 0)
            return got;
        if (got == 0 || errno != EAGAIN)
            break;
    }
    do
        got = receive_for_a_slice(stream, bytes, size, flags);
    while (got < 0 && should_retry(stream, POLLIN));
    if (got == 0)
        stream->failure = EPIPE;
    return got;
}

static ssize_t socket_send(struct stream *stream, const struct iovec *parts, size_t count)
{
    if (is_overdue(stream))
        return -1;
    struct msghdr message = {.msg_iov = (struct iovec *)parts, .msg_iovlen = count};
    ssize_t sent;
    do
        sent = sendmsg(stream->fd, &message, MSG_NOSIGNAL);
    while (sent < 0 && should_retry(stream, POLLOUT));
    return sent;
}

static int explain(const struct stream *stream, ssize_t tls_result, struct error *err)
{
    if (stream->failure == EPIPE || (!stream->failure && tls_result == 0))
        return FAIL(err, EPIPE, "the connection was closed");
    if (stream->failure == ETIMEDOUT)
        return FAIL(err, ETIMEDOUT, "no answer within the timeout");
    if (stream->failure)
        return FAIL(err, stream->failure, "%s", strerror(stream->failure));
    return FAIL(err, ECONNABORTED, "TLS: %s", gnutls_strerror((int)tls_result));
}

static ssize_t receive_some(struct stream *stream, void *bytes, size_t size, int flags)
{
    if (!stream->tls)
        return socket_receive(stream, bytes, size, flags);
    ssize_t got;
    do
        got = gnutls_record_recv(stream->tls, bytes, size);
    while (got == GNUTLS_E_AGAIN); /* It handled a key update. */
    return got;
}

int stream_read(struct stream *stream, void *bytes, size_t size, struct error *err)
{
    for (uint8_t *at = bytes; size;) {
        size_t part = min_u64(size, stream_buffered(stream));
        if (part) {
            memcpy(at, stream->buffer + stream->start, part);
            stream->start += part;
        } else {
            bool direct = size >= DIRECT_READ;
            size_t appetite = stream->is_bulky ? DIRECT_READ : sizeof stream->buffer;
            stream->is_bulky = direct;
            ssize_t got = direct ? receive_some(stream, at, size, MSG_WAITALL)
                                 : receive_some(stream, stream->buffer, appetite, 0);
            if (got <= 0)
                return explain(stream, got, err);
            stream->start = 0;
            stream->end = direct ? 0 : (size_t)got;
            part = direct ? (size_t)got : 0;
        }
        at += part;
        size -= part;
    }
    return 0;
}

int stream_read_eagerly(struct stream *stream, void *bytes, size_t size, struct error *err)
{
    const struct spin_rule *rule = stream->is_local ? &LOCAL_SPIN : &TCP_SPIN;
    int64_t soon = now_us() + SPIN_US;
    bool polls = stream->promptness >= rule->needed && soon > stream->crowded_until_us;
    stream->spin_until_us = polls ? soon : 0;
    int rc = stream_read(stream, bytes, size, err);
    stream->spin_until_us = 0;
    if (now_us() < soon)
        stream->promptness += stream->promptness < rule->most;
    else
        stream->promptness -= (unsigned)min_u64(stream->promptness, rule->penalty);
    return rc;
}

void stream_note_write_batch(struct stream *stream)
{
    int64_t until = now_us() + REST_AFTER_WRITE_BATCH_US;
    if (until > stream->crowded_until_us)
        stream->crowded_until_us = until;
}

static bool send_records(struct stream *stream)
{
    struct records *records = stream->records;
    struct iovec rest = {records->out, records->out_size};
    records->out_size = 0;
    while (rest.iov_len) {
        ssize_t sent = socket_send(stream, &rest, 1);
        if (sent <= 0)
            return false;
        rest = (struct iovec){(uint8_t *)rest.iov_base + sent, rest.iov_len - (size_t)sent};
    }
    return true;
}

static ssize_t seal_some(struct stream *stream, const struct iovec parts[2])
{
    if (parts[0].iov_len == 0)
        return gnutls_record_send(stream->tls, parts[1].iov_base, parts[1].iov_len);
    if (parts[1].iov_len == 0 || parts[0].iov_len >= TLS_RECORD_SIZE)
        return gnutls_record_send(stream->tls, parts[0].iov_base, parts[0].iov_len);
    uint8_t record[TLS_RECORD_SIZE];
    size_t body = min_u64(parts[1].iov_len, sizeof record - parts[0].iov_len);
    memcpy(mempcpy(record, parts[0].iov_base, parts[0].iov_len), parts[1].iov_base, body);
    return gnutls_record_send(stream->tls, record, parts[0].iov_len + body);
}

static ssize_t send_some(struct stream *stream, const struct iovec parts[2])
{
    if (!stream->tls)
        return socket_send(stream, parts, 2);
    stream->records->is_corked = true;
    ssize_t sent = seal_some(stream, parts);
    stream->records->is_corked = false;
    bool is_last = sent > 0 && (size_t)sent == parts[0].iov_len + parts[1].iov_len;
    return is_last && !send_records(stream) ? -1 : sent;
}

static int send_all(struct stream *stream, const void *head, size_t head_size, const void *body,
                    size_t body_size, struct error *err)
{
    struct iovec parts[2] = {{(void *)head, head_size}, {(void *)body, body_size}};
    while (parts[0].iov_len || parts[1].iov_len) {
        ssize_t sent = send_some(stream, parts);
        if (sent <= 0)
            return explain(stream, sent, err);
        for (size_t i = 0, left = (size_t)sent; i < 2 && left; i++) {
            size_t part = min_u64(left, parts[i].iov_len);
            parts[i].iov_base = (uint8_t *)parts[i].iov_base + part;
            parts[i].iov_len -= part;
            left -= part;
        }
    }
    return 0;
}

static bool hold(struct stream *stream, const void *head, size_t head_size, const void *body,
                 size_t body_size)
{
    if (stream->held_size + head_size + body_size > STREAM_BUFFER_SIZE ||
        (!stream->held && !(stream->held = malloc(STREAM_BUFFER_SIZE))))
        return false;
    if (head_size)
        memcpy(stream->held + stream->held_size, head, head_size);
    if (body_size)
        memcpy(stream->held + stream->held_size + head_size, body, body_size);
    stream->held_size += head_size + body_size;
    return true;
}

int stream_write(struct stream *stream, const void *head, size_t head_size, const void *body,
                 size_t body_size, struct error *err)
{
    if (stream->held_size) {
        bool is_held = hold(stream, head, head_size, body, body_size);
        size_t size = stream->held_size;
        stream->held_size = 0;
        int rc = send_all(stream, stream->held, size, NULL, 0, err);
        if (rc || is_held)
            return rc;
    }
    return send_all(stream, head, head_size, body, body_size, err);
}

int stream_write_later(struct stream *stream, const void *head, size_t head_size, const void *body,
                       size_t body_size, struct error *err)
{
    return hold(stream, head, head_size, body, body_size)
               ? 0
               : stream_write(stream, head, head_size, body, body_size, err);
}

/* GnuTLS retries on EAGAIN and EINTR, which the socket calls have already dealt with. */
static ssize_t fail_for_good(ssize_t result)
{
    if (result < 0)
        errno = EIO;
    return result;
}

static ssize_t tls_pull(gnutls_transport_ptr_t pointer, void *bytes, size_t size)
{
    struct stream *stream = pointer;
    struct records *records = stream->records;
    if (records->in_start == records->in_end) {
        ssize_t got = socket_receive(stream, records->in, sizeof records->in, 0);
        if (got <= 0)
            return fail_for_good(got);
        records->in_start = 0;
        records->in_end = (size_t)got;
    }
    size = min_u64(size, records->in_end - records->in_start);
    memcpy(bytes, records->in + records->in_start, size);
    records->in_start += size;
    return (ssize_t)size;
}

static ssize_t tls_push(gnutls_transport_ptr_t pointer, const giovec_t *parts, int count)
{
    struct stream *stream = pointer;
    struct records *records = stream->records;
    bool fits = count == 1 && records->out_size + parts->iov_len <= sizeof records->out;
    if (!(fits && records->is_corked) && !send_records(stream))
        return fail_for_good(-1);
    if (!records->is_corked || count != 1 || parts->iov_len > sizeof records->out)
        return fail_for_good(socket_send(stream, parts, (size_t)count));
    memcpy(records->out + records->out_size, parts->iov_base, parts->iov_len);
    records->out_size += parts->iov_len;
    return (ssize_t)parts->iov_len;
}

int stream_start_tls(struct stream *stream, gnutls_session_t session, struct error *err)
{
    stream->tls = session;
    if (stream_buffered(stream)) /* It would later pass for authenticated input. */
        return FAIL(err, EPROTO, "plain text arrived in place of the TLS handshake");
    if (!(stream->records = malloc(sizeof *stream->records)))
        return FAIL_MEMORY(err);
    memset(stream->records, 0, offsetof(struct records, in));
    gnutls_transport_set_ptr(session, stream);
    gnutls_transport_set_pull_function(session, tls_pull);
    gnutls_transport_set_vec_push_function(session, tls_push);
    gnutls_handshake_set_timeout(session, 0); /* The stream's own limits apply. */
    int rc = gnutls_handshake(session);
    return rc < 0 ? explain(stream, rc, err) : 0;
}
