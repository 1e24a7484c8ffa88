#include "cache/readahead.h"

#include "cache/streams.h"
#include "util/numbers.h"
#include "util/thread.h"

#include <stdlib.h>

enum { THREADS = 4, FETCH_SIZE = 256 * KIB, DEEP_REQUESTS = 256, IDLE_MS = 60000 };

struct readahead {
    const _Atomic uint64_t *size;
    uint64_t window;
    void (*fetch)(void *context, uint64_t offset, uint64_t length);
    void *context;
    struct routine fetchers[THREADS];
    pthread_mutex_t lock;
    uint64_t wakes;
    struct streams streams;
};

static int64_t fetch_next(void *argument)
{
    struct readahead *self = argument;
    uint64_t offset = 0, length = 0;
    pthread_mutex_lock(&self->lock);
    for (size_t i = 0; !length && i < MAX_STREAMS; i++) {
        struct stream_guess *stream = &self->streams.guesses[i];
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

static void extend_lead(struct readahead *self, struct stream_guess *stream, uint64_t length)
{
    /* The lead grows with the evidence, and is topped up when half is left, to keep fetches big. */
    uint64_t lead = min_u64(4 * stream->streak * length, self->window), fetches = 0;
    if (stream->streak >= STREAM_STREAK && stream->wanted < stream->next + lead / 2) {
        stream->fetched = max_u64(stream->fetched, stream->next);
        stream->wanted = min_u64(stream->next + lead, *self->size);
        fetches = min_u64(divide_up(stream->wanted - stream->fetched, FETCH_SIZE), THREADS);
    }
    while (fetches--)
        routine_wake(&self->fetchers[self->wakes++ % THREADS]);
}

uint64_t readahead_notice(struct readahead *self, uint64_t offset, uint64_t length,
                          uint64_t awaited)
{
    pthread_mutex_lock(&self->lock);
    struct stream_guess *stream = streams_follow(&self->streams, offset, length, awaited);
    if (awaited >= (uint64_t)THREADS * FETCH_SIZE)
        stream->deep_until = stream->streak + DEEP_REQUESTS;
    bool is_deep = stream->streak < stream->deep_until;
    if (is_deep)
        stream->wanted = stream->fetched;
    else if (awaited)
        extend_lead(self, stream, length);
    uint64_t unaided = is_deep ? stream->missed : 0;
    pthread_mutex_unlock(&self->lock);
    return unaided;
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
