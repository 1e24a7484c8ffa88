/* A block in memory that counts requests, and can fail or stall them. */
#ifndef JBOD_TESTS_RAM_BLOCK_H
#define JBOD_TESTS_RAM_BLOCK_H

#include "block/block.h"

#include <stdatomic.h>

enum { RAM_BLOCK_OPS = 16 }; /* More than there are, so that a test can make one up. */

struct ram_block {
    struct block block;
    uint8_t *bytes; /* Zeros count as holes. */
    atomic_uint traits, requests[RAM_BLOCK_OPS];
    atomic_int failure; /* Every request fails with it. */
    atomic_bool stalled;
};

struct ram_block *ram_block_new(uint64_t size);

/* Compares `block`, which must start as zeros, with `model` under random requests. */
void exercise_block(struct block *block, uint8_t *model, unsigned steps);

#endif
