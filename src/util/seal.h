/* Stored records end with an XXH64 of the rest, which exposes torn and damaged writes. */
#ifndef JBOD_UTIL_SEAL_H
#define JBOD_UTIL_SEAL_H

#include "util/bytes.h"

#include <xxhash.h>

enum { SEAL_SIZE = 8 };

static inline void seal(uint8_t *record, size_t size)
{
    uint8_t *at = record + size - SEAL_SIZE;
    put_number(&at, SEAL_SIZE, XXH64(record, size - SEAL_SIZE, 0));
}

static inline bool is_sealed(const uint8_t *record, size_t size)
{
    const uint8_t *at = record + size - SEAL_SIZE;
    return get_number(&at, SEAL_SIZE) == XXH64(record, size - SEAL_SIZE, 0);
}

#endif
