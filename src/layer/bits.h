/* A volume's blocks are taken a stretch at a time, and this is a set of one stretch's blocks. With
 * a seal, it fills a sector. */
#ifndef JBOD_LAYER_BITS_H
#define JBOD_LAYER_BITS_H

#include "util/bytes.h"
#include "util/numbers.h"
#include "wire/pool.h"

enum { BITS_WORDS = 63, STRETCH_BLOCKS = 64 * BITS_WORDS };

#define NO_STRETCH UINT64_MAX
#define STRETCH_BYTES ((uint64_t)STRETCH_BLOCKS * VOLUME_BLOCK)
#define MAX_STRETCHES (MAX_VOLUME_SIZE / STRETCH_BYTES + 1)

struct bits {
    uint64_t words[BITS_WORDS];
};

struct stretch_bits {
    uint64_t stretch;
    struct bits bits;
};

/* Blocks [first, end) of a stretch. */
struct bits_run {
    size_t first, end;
};

static inline bool bits_have(const struct bits *bits, size_t block)
{
    return bits->words[block / 64] >> block % 64 & 1;
}

static inline void bits_add(struct bits *bits, size_t first, size_t end)
{
    for (size_t count; first < end; first += count) {
        count = min_u64(64 - first % 64, end - first);
        bits->words[first / 64] |= UINT64_MAX >> (64 - count) << first % 64;
    }
}

/* The part of the volume's blocks [first, end) that lies in the stretch. */
static inline struct bits bits_within(uint64_t stretch, uint64_t first, uint64_t end)
{
    struct bits bits = {0};
    uint64_t start = stretch * STRETCH_BLOCKS;
    if (end > start && first < start + STRETCH_BLOCKS)
        bits_add(&bits, max_u64(first, start) - start, min_u64(end - start, STRETCH_BLOCKS));
    return bits;
}

static inline struct bits bits_all(void)
{
    return bits_within(0, 0, STRETCH_BLOCKS);
}

static inline void bits_unite(struct bits *bits, const struct bits *other)
{
    for (size_t i = 0; i < BITS_WORDS; i++)
        bits->words[i] |= other->words[i];
}

static inline void bits_intersect(struct bits *bits, const struct bits *other)
{
    for (size_t i = 0; i < BITS_WORDS; i++)
        bits->words[i] &= other->words[i];
}

static inline void bits_subtract(struct bits *bits, const struct bits *other)
{
    for (size_t i = 0; i < BITS_WORDS; i++)
        bits->words[i] &= ~other->words[i];
}

static inline bool bits_are_empty(const struct bits *bits)
{
    return is_all_zero(bits, sizeof *bits);
}

static inline size_t bits_count(const struct bits *bits)
{
    size_t count = 0;
    for (size_t i = 0; i < BITS_WORDS; i++)
        count += (size_t)__builtin_popcountll(bits->words[i]);
    return count;
}

/* The first block from `from` on that is in the set, or with `wanted` false is not; or else
 * STRETCH_BLOCKS. */
static inline size_t bits_find(const struct bits *bits, size_t from, bool wanted)
{
    for (; from < STRETCH_BLOCKS; from += 64 - from % 64) {
        uint64_t word = (wanted ? bits->words[from / 64] : ~bits->words[from / 64]) >> from % 64;
        if (word)
            return from + (size_t)__builtin_ctzll(word);
    }
    return STRETCH_BLOCKS;
}

/* Moves `run`, which starts as zeros, to the next run of the set. Returns false after the last. */
static inline bool bits_next_run(const struct bits *bits, struct bits_run *run)
{
    run->first = bits_find(bits, run->end, true);
    run->end = bits_find(bits, run->first, false);
    return run->first < STRETCH_BLOCKS;
}

/* How many of the blocks from `first` to `end` lie in the stretch of `first`. */
static inline size_t stretch_share(uint64_t first, uint64_t end)
{
    return min_u64(end - first, STRETCH_BLOCKS - first % STRETCH_BLOCKS);
}

#endif
