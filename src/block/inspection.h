/* Questions about a block that move none of its data: where its holes are, and what its checksums
 * say. Mirrors use them to compare copies without reading both over the network.
 *
 * A question travels in a struct block_request, so that it gets the same retries as I/O. */
#ifndef JBOD_BLOCK_INSPECTION_H
#define JBOD_BLOCK_INSPECTION_H

#include <stdbool.h>
#include <stdint.h>

enum { SUM_BLOCK = 4096, MAX_SUMS = 4096 /* In one request. */ };

enum sum_state {
    SUM_RECORDED,   /* It was kept at rest, and a read returns only bytes that have it. */
    SUM_COMPUTED,   /* From bytes that nothing vouches for. */
    SUM_UNREADABLE, /* Damaged, lost or on a bad sector. The value is as recorded, or 0. */
};

struct block_sum {
    uint64_t value; /* XXH3-64 of the block's bytes, with seed 0; a hole's too. */
    enum sum_state state;
};

struct block_range {
    uint64_t offset, length; /* The length is 0 if there is none. */
};

struct block_extent {
    uint64_t length; /* From 1 to the request's length. */
    bool hole;       /* Reads as zeros. */
};

struct id;

struct block_inspection {
    /* Where the answer goes. The request's operation chooses the member. */
    union {
        struct block_extent *extent; /* BLOCK_EXTENT */
        struct id *checksum;         /* BLOCK_CHECKSUM */
        struct block_sum *sums;      /* BLOCK_SUMS: one for each sum block */
        struct block_range *doubt;   /* BLOCK_DOUBT */
    };
    /* BLOCK_EXTENT asks where space is taken, not where the zeros are: `hole` then says that the
     * range takes none, and zeros that were reserved are no hole. Needs BLOCK_TELLS_ALLOCATION. */
    bool by_allocation;
    bool by_signature; /* Chooses the kind of checksum. */
    bool verify;       /* BLOCK_SUMS reads every block, in place of trusting what is recorded. */
    bool adopt; /* It records the sums that it had to compute, which ends their doubt. So does
                 * BLOCK_EXTENT for the hole that it reports, given BLOCK_SUMMED. */
};

#endif
