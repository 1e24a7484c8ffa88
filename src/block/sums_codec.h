/* The payloads of the extension's SUMS and DOUBT. See docs/protocol.md. */
#ifndef JBOD_BLOCK_SUMS_CODEC_H
#define JBOD_BLOCK_SUMS_CODEC_H

#include "block/block.h"
#include "wire/extension.h"

/* These two work in place, on room for `count` of struct block_sum. */
void sums_encode(void *sums, size_t count);
int sums_decode(void *sums, size_t count, struct error *err);

void doubt_encode(const struct block_range *doubt, uint8_t out[EXT_RANGE_SIZE]);
int doubt_decode(const uint8_t in[EXT_RANGE_SIZE], const struct block_request *request,
                 struct error *err);

#endif
