#include "cache/streams.h"

#include "util/numbers.h"

enum { REORDERING = 32 }; /* Queued requests arrive out of order, by up to this many. */

static struct stream_guess *match(struct streams *streams, uint64_t offset, uint64_t length)
{
    struct stream_guess *stalest = streams->guesses;
    for (struct stream_guess *guess = stalest; guess < streams->guesses + MAX_STREAMS; guess++) {
        uint64_t distance = max_u64(offset, guess->next) - min_u64(offset, guess->next);
        if (distance <=
            min_u64(guess->streak > STREAM_STREAK ? 2 * guess->streak : 1, REORDERING) * length)
            return guess;
        if (guess->last_seen < stalest->last_seen)
            stalest = guess;
    }
    *stalest = (struct stream_guess){0};
    return stalest;
}

struct stream_guess *streams_follow(struct streams *streams, uint64_t offset, uint64_t length,
                                    bool is_miss)
{
    struct stream_guess *guess = match(streams, offset, length);
    guess->last_seen = ++streams->clock;
    /* Only new ground counts, so that going over one small range again and again is no stream. */
    if (offset + length > guess->next) {
        if (is_miss)
            guess->missed += guess->streak ? offset + length - guess->next : length;
        guess->next = offset + length;
    }
    guess->streak++;
    return guess;
}
