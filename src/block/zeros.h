/* Zeroing for blocks that can only write. */
#ifndef JBOD_BLOCK_ZEROS_H
#define JBOD_BLOCK_ZEROS_H

#include "block/block.h"

/* Carries out a BLOCK_ZERO or BLOCK_TRIM request as writes to `block`. */
int block_write_zeros(struct block *block, const struct block_request *request, struct error *err);

#endif
