/* The sum of a block: XXH3-64 with seed 0. */
#ifndef JBOD_INTEGRITY_SUM_H
#define JBOD_INTEGRITY_SUM_H

#include <stddef.h>
#include <stdint.h>

uint64_t sum_of(const void *bytes, size_t size);
/* `size` is at most a block. */
uint64_t sum_of_zeros(size_t size);

#endif
