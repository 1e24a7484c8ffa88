#include "integrity/sum.h"

#include "block/block.h"

#include <xxhash.h>

/* Picks the widest vectors that the processor has. Only some builds of the library include it. */
extern XXH64_hash_t XXH3_64bits_dispatch(const void *bytes, size_t size) __attribute__((weak));

uint64_t sum_of(const void *bytes, size_t size)
{
    return XXH3_64bits_dispatch ? XXH3_64bits_dispatch(bytes, size) : XXH3_64bits(bytes, size);
}

uint64_t sum_of_zeros(size_t size)
{
    static const uint8_t ZEROS[SUM_BLOCK];
    return sum_of(ZEROS, size);
}
