#include "cache/readahead.h"

#include "util/numbers.h"
#include "util/thread.h"

#include <stdlib.h>

enum {
    STREAMS = 8,
    THREADS = 4,
    STREAK = 3,     /* Reads in a row before a stream is believed. */
    REORDERING = 8, /* Queued requests arrive out of order, by up to this many. */
    FETCH_SIZE = 256 * KIB,
    IDLE_MS = 60000,
};

struct stream_guess {
    uint64_t next, streak, last_seen;
    uint64_t fetched, wanted; /* The threads still have [fetched, wanted) to do. */
};

struct readahead {
    const _Atomic uint64_t *size;
    uint64_t window;
    void (*fetch)(void *context, uint64_t offset, uint64_t length);
    void *context;
    struct routine fetchers[THREADS];
    pthread_mutex_t lock;
    uint64_t clock, wakes;
    struct stream_guess streams[STREAMS];
};

static int64_t fetch_next(void *argument)
{
    struct readahead *self = argument;
    uint64_t offset = 0, length = 0;
    pthread_mutex_lock(&self->lock);
    for (struct stream_guess *stream = self->streams; !length && stream < self->streams + STREAMS;
         stream++) {
        offset = stream->fetched;
        length = min_u64(stream->wanted - offset, FETCH_SIZE);
        stream->fetched += length;
    }
    pthread_mutex_unlock(&self->lock);
    if (!length)
        return IDLE_MS;
    self->fetch(self->context, offset, length);
    return 0;
}

static struct stream_guess *match(struct readahead *self, uint64_t offset, uint64_t length)
{
    struct stream_guess *stalest = self->streams;
    for (struct stream_guess *stream = self->streams; stream < self->streams + STREAMS; stream++) {
        uint64_t distance = max_u64(offset, stream->next) - min_u64(offset, stream->next);
        if (distance <= (stream->streak > STREAK ? REORDERING : 1) * length)
            return stream;
        if (stream->last_seen < stalest->last_seen)
            stalest = stream;
    }
    *stalest = (struct stream_guess){0};
    return stalest;
}

void readahead_notice(struct readahead *self, uint64_t offset, uint64_t length)
{
    pthread_mutex_lock(&self->lock);
    struct stream_guess *stream = match(self, offset, length);
    stream->last_seen = ++self->clock;
    stream->next = max_u64(stream->next, offset + length);
    stream->streak++;
    /* The lead grows with the evidence, and is topped up when half is left, to keep fetches big. */
    uint64_t lead = min_u64(4 * stream->streak * length, self->window), fetches = 0;
    if (stream->streak >= STREAK && stream->wanted < stream->next + lead / 2) {
        stream->fetched = max_u64(stream->fetched, stream->next);
        stream->wanted = min_u64(stream->next + lead, *self->size);
        fetches = min_u64(divide_up(stream->wanted - stream->fetched, FETCH_SIZE), THREADS);
    }
    while (fetches--)
        routine_wake(&self->fetchers[self->wakes++ % THREADS]);
    pthread_mutex_unlock(&self->lock);
}

int readahead_start(const _Atomic uint64_t *size, uint64_t window,
                    void (*fetch)(void *context, uint64_t offset, uint64_t length), void *context,
                    struct readahead **out, struct error *err)
{
    struct readahead *self = malloc(sizeof *self);
    if (!self)
        return FAIL_MEMORY(err);
    *self = (struct readahead){.size = size, .window = window, .fetch = fetch, .context = context};
    pthread_mutex_init(&self->lock, NULL);
    int rc = 0;
    for (size_t i = 0; i < THREADS; i++) {
        routine_init(&self->fetchers[i], fetch_next, self);
        rc = rc ? rc : routine_start(&self->fetchers[i], err);
    }
    if (rc)
        readahead_stop(self);
    else
        *out = self;
    return rc;
}

void readahead_stop(struct readahead *self)
{
    for (size_t i = 0; self && i < THREADS; i++)
        routine_stop(&self->fetchers[i]);
    free(self);
}
