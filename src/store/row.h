/* Disks end to end. A flush reaches only those that have changed, and those in parallel. */
#ifndef JBOD_STORE_ROW_H
#define JBOD_STORE_ROW_H

#include "block/block.h"
#include "util/workers.h"

int row_open(struct block *const *disks, size_t count, struct workers *workers, struct block **row,
             struct error *err);

#endif
