#include "block/checksum.h"

struct id checksum_signatures(const struct signature *signatures, size_t count)
{
    return id_derive(signatures, count * sizeof *signatures);
}

int checksum_bytes(const void *bytes, size_t size, bool by_signature, struct id *checksum,
                   struct error *err)
{
    if (!by_signature) {
        *checksum = id_derive(bytes, size);
        return 0;
    }
    if (size % CLASSIC_BLOCK_SIZE || size > CHECKSUM_MAX_LENGTH)
        return FAIL(err, EINVAL, "signatures cover whole 256-byte blocks, up to 1 MiB");
    struct signature signatures[CLASSIC_BLOCKS];
    size_t count = size / CLASSIC_BLOCK_SIZE;
    for (size_t i = 0; i < count; i++)
        if (signature_of((const uint8_t *)bytes + i * CLASSIC_BLOCK_SIZE, &signatures[i], err))
            return err->code;
    *checksum = checksum_signatures(signatures, count);
    return 0;
}

int checksum_block(struct block *block, uint64_t offset, uint64_t length, bool by_signature,
                   struct id *checksum, struct error *err)
{
    struct block_request request = {.op = BLOCK_CHECKSUM,
                                    .inspection.by_signature = by_signature,
                                    .offset = offset,
                                    .length = length,
                                    .inspection.checksum = checksum};
    return block_submit(block, &request, err);
}
