/* Checksums of a range, which let copies be compared without moving them.
 *
 * The plain kind is XXH3-128 of the bytes. The kind "by signature" is XXH3-128 of the signatures of
 * the range's 256-byte blocks; it is the only kind that a vendor server can supply. */
#ifndef JBOD_BLOCK_CHECKSUM_H
#define JBOD_BLOCK_CHECKSUM_H

#include "block/block.h"
#include "util/id.h"
#include "wire/signature.h"

enum { CHECKSUM_MAX_LENGTH = CLASSIC_SIZE };

int checksum_bytes(const void *bytes, size_t size, bool by_signature, struct id *checksum,
                   struct error *err);
struct id checksum_signatures(const struct signature *signatures, size_t count);
int checksum_block(struct block *block, uint64_t offset, uint64_t length, bool by_signature,
                   struct id *checksum, struct error *err);

#endif
