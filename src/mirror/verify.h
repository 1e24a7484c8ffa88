/* Finds out which blocks of one JBOD can be read, whether or not its server gives sums. */
#ifndef JBOD_MIRROR_VERIFY_H
#define JBOD_MIRROR_VERIFY_H

#include "block/block.h"

enum { VERIFY_STEP = 1 << 20, VERIFY_BLOCKS = VERIFY_STEP / SUM_BLOCK };

static inline bool verify_can_adopt(struct block *disk)
{
    return block_has(disk, BLOCK_SUMMED | BLOCK_WRITABLE);
}

/* Computes the sums of up to VERIFY_STEP bytes by reading them. An unreadable block is no
 * failure: its sum says so. */
int verify_by_reading(struct block *disk, uint64_t offset, uint64_t length, struct block_sum *sums,
                      struct error *err);

struct verdict {
    uint64_t length;
    size_t count; /* Of `sums`; 0 for a hole. */
    struct block_sum sums[VERIFY_BLOCKS];
};

/* Verifies the start of [offset, end). With `adopt`, blocks without a sum gain one. */
int verify_step(struct block *disk, uint64_t offset, uint64_t end, bool adopt,
                struct verdict *verdict, struct error *err);

#endif
