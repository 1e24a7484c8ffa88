/* Questions about a block that move none of its data: where its holes are, and what its checksums
 * say. Mirrors use them to compare copies without reading both over the network.
 *
 * A question travels in a struct block_request, so that it gets the same retries as I/O. */
#ifndef JBOD_BLOCK_INSPECTION_H
#define JBOD_BLOCK_INSPECTION_H

#include <stdbool.h>
#include <stdint.h>

enum {
    SUM_BLOCK = 4096, /* The bytes that one sum covers. */
    MAX_SUMS = 4096,  /* The most sums that one request may ask for. */
};

/* How far a block's sum can be relied on. */
enum sum_state {
    SUM_RECORDED,   /* The sum is stored, and a read returns only bytes that match it. */
    SUM_COMPUTED,   /* The sum was just taken from the bytes, so it cannot show that they are right.
                     */
    SUM_UNREADABLE, /* The block is damaged or lost. The value is the stored sum, or 0. */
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
    /* Where the answer goes. The request's operation chooses the member. In a union,
     * clang-tidy would not see that a request fills the answer in. */
    struct block_extent *extent; /* BLOCK_EXTENT */
    struct id *checksum;         /* BLOCK_CHECKSUM */
    struct block_sum *sums;      /* BLOCK_SUMS: one for each sum block */
    struct block_range *doubt;   /* BLOCK_DOUBT */
    /* BLOCK_EXTENT asks where space is taken, not where the zeros are: `hole` then says that the
     * range takes none, and zeros that were reserved are no hole. Needs BLOCK_TELLS_ALLOCATION. */
    bool by_allocation;
    /* BLOCK_CHECKSUM hashes the signatures of classic blocks, which is all that a vendor server
     * can give. Checksums compare only with others of the same kind. */
    bool by_signature;
    /* BLOCK_SUMS reads every block and checks it, instead of reporting the stored sums. */
    bool verify;
    /* A block without a stored sum is not protected, and one in doubt stays so. Once the caller
     * knows that the bytes are right, this has BLOCK_SUMS store the sums that it computed, and
     * BLOCK_EXTENT those of the hole that it reports. Needs BLOCK_SUMMED. */
    bool adopt;
};

#endif
