/* Internal to the chain*.c files: a layered member's JBOD, as its clients see it. The header
 * is always the head's. Requests here have the JBOD's offsets, and blocks the volume's numbers. */
#ifndef JBOD_LAYER_CHAIN_H
#define JBOD_LAYER_CHAIN_H

#include "layer/head_bits.h"
#include "layer/internal.h"
#include "util/range_lock.h"

struct chain {
    struct block block;
    struct block *store; /* The head's bytes and sums. */
    struct layer *head;
    struct head_bits *bits;     /* NULL if the head is broken. */
    struct layer_view *beneath; /* What shows through. */
    struct range_lock ranges;   /* In blocks. Every change holds its own. */
};

static inline uint64_t block_at(uint64_t offset)
{
    return (offset - VOLUME_HEADER_SIZE) / SUM_BLOCK;
}

static inline uint64_t offset_of_block(uint64_t block)
{
    return VOLUME_HEADER_SIZE + block * SUM_BLOCK;
}

/* chain_read.c. The requests lie beyond the header. */
int chain_read(struct chain *chain, const struct block_request *request, struct error *err);
int chain_give_sums(struct chain *chain, const struct block_request *request, struct error *err);
int chain_give_extent(struct chain *chain, const struct block_request *request, struct error *err);

/* chain_change.c */
int chain_flush(struct chain *chain, struct error *err);
int chain_change(struct chain *chain, const struct block_request *request, struct error *err);

#endif
