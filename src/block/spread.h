/* One address space over several blocks: end to end, or striped in chunks. */
#ifndef JBOD_BLOCK_SPREAD_H
#define JBOD_BLOCK_SPREAD_H

#include "block/block.h"
#include "util/workers.h"

/* `chunk` 0 concatenates. A stripe's parts must have one size, a multiple of `chunk`. `workers`,
 * which may be NULL, lets a request reach its parts in parallel. Sums are given only for a
 * concatenation whose parts start at whole sum blocks. */
int spread_open(struct block *const *parts, size_t count, uint64_t chunk, struct workers *workers,
                struct block **spread, struct error *err);

#endif
