/* A buffered byte stream over a socket, plain or TLS, with time limits. One thread at a time.
 *
 * Failures: ETIMEDOUT, ECANCELED, EPIPE when the peer has closed, or the socket's own errno. */
#ifndef JBOD_TRANSPORT_STREAM_H
#define JBOD_TRANSPORT_STREAM_H

#include "util/thread.h"

#include <gnutls/gnutls.h>
#include <sys/uio.h>

/* Holds a batch of small messages, so that it takes one system call. */
enum { STREAM_BUFFER_SIZE = 66 * 1024 };

struct stream {
    int fd;
    gnutls_session_t tls;
    struct records *records;
    int64_t deadline;                  /* For everything, as a now_ms() value. */
    int64_t patience_ms;               /* For any progress at all; 0 is unlimited. */
    const atomic_bool *cancel;         /* Optional; noticed within a tenth of a second. */
    const atomic_bool *impatient;      /* Optional; patience runs out only while it is true. */
    void (*on_silence)(void *context); /* Optional; called for each tenth of a second of it. */
    void *silence_context;
    bool is_local;       /* It is on a local socket. */
    bool quick_ack;      /* For peers that leave Nagle's algorithm on. */
    int failure;         /* The socket's errno, which TLS would hide. */
    unsigned promptness; /* Decides whether stream_read_eagerly polls. */
    int64_t spin_until_us, crowded_until_us;
    bool is_bulky; /* The last message was large, and the next is best not copied twice. */
    uint8_t *held; /* Output that is to go with the next write. */
    size_t held_size;
    size_t start, end;
    uint8_t buffer[STREAM_BUFFER_SIZE];
};

/* Takes ownership of `fd`. There are no limits at first. */
void stream_init(struct stream *stream, int fd);
void stream_close(struct stream *stream);

int stream_read(struct stream *stream, void *bytes, size_t size, struct error *err);
/* For the start of a message. While messages come within 100 microseconds it polls for that long,
 * because waking a sleeping processor would be much of the round trip. */
int stream_read_eagerly(struct stream *stream, void *bytes, size_t size, struct error *err);
/* Stops that polling for a while. Writes that come in batches keep the processors busy, so polling
 * would only take time from them. */
void stream_note_write_batch(struct stream *stream);
/* Sends both parts together. `body` may be empty. */
int stream_write(struct stream *stream, const void *head, size_t head_size, const void *body,
                 size_t body_size, struct error *err);

/* Like stream_write, but small messages wait for the next stream_write and share its call. */
int stream_write_later(struct stream *stream, const void *head, size_t head_size, const void *body,
                       size_t body_size, struct error *err);

/* Bytes that have arrived and were not read. */
static inline size_t stream_buffered(const struct stream *stream)
{
    return stream->end - stream->start;
}

static inline const uint8_t *stream_peek(const struct stream *stream)
{
    return stream->buffer + stream->start;
}

/* Shakes hands on `session`, which the stream then owns and sends everything through. */
int stream_start_tls(struct stream *stream, gnutls_session_t session, struct error *err);

#endif
