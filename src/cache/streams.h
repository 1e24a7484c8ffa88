/* Picks sequential streams out of interleaved requests. The caller locks. */
#ifndef JBOD_CACHE_STREAMS_H
#define JBOD_CACHE_STREAMS_H

#include <stdbool.h>
#include <stdint.h>

enum { MAX_STREAMS = 8, STREAM_STREAK = 3 /* Requests in a row before a stream is believed. */ };

struct stream_guess {
    uint64_t next, streak, last_seen;
    uint64_t missed; /* Bytes that it has asked of the block beneath. */
    /* For read-ahead. */
    uint64_t fetched, wanted; /* The threads still have [fetched, wanted) to do. */
    uint64_t deep_until;      /* The streak up to which its own requests keep the link busy. */
};

struct streams {
    uint64_t clock;
    struct stream_guess guesses[MAX_STREAMS];
};

/* Returns the stream that the request continues, or a new one in place of the stalest. */
struct stream_guess *streams_follow(struct streams *streams, uint64_t offset, uint64_t length,
                                    bool is_miss);

#endif
