#include "ram_block.h"

#include "block/checksum.h"
#include "support.h"
#include "util/thread.h"

static struct block_extent first_extent(const uint8_t *bytes, uint64_t length)
{
    struct block_extent extent = {1, bytes[0] == 0};
    while (extent.length < length && (bytes[extent.length] == 0) == extent.hole)
        extent.length++;
    return extent;
}

static int ram_submit(struct block *block, const struct block_request *request, struct error *why)
{
    struct ram_block *ram = (struct ram_block *)block;
    CHECK(request->op == BLOCK_FLUSH ||
          (request->length && range_fits(request->offset, request->length, block->size)));
    ram->requests[request->op]++;
    while (ram->stalled)
        sleep_ms(1);
    if (ram->failure)
        return FAIL(why, ram->failure, "injected failure");

    uint8_t *at = ram->bytes + request->offset;
    if (request->op == BLOCK_READ)
        memcpy(request->data, at, request->length);
    else if (request->op == BLOCK_WRITE)
        memcpy(at, request->data, request->length);
    else if (block_op_changes(request->op))
        memset(at, 0, request->length);
    else if (request->op == BLOCK_EXTENT)
        *request->inspection.extent = first_extent(at, request->length);
    else if (request->op == BLOCK_CHECKSUM)
        return checksum_bytes(at, request->length, request->inspection.by_signature,
                              request->inspection.checksum, why);
    return 0;
}

static unsigned ram_traits(struct block *block)
{
    return ((struct ram_block *)block)->traits;
}

static void ram_close(struct block *block)
{
    free(block);
}

struct ram_block *ram_block_new(uint64_t size)
{
    static const struct block_ops OPS = {.submit = ram_submit,
                                         .traits = ram_traits,
                                         .close = ram_close,
                                         .trusted_until = block_always_trusted};
    struct ram_block *ram = calloc(1, sizeof *ram + size);
    CHECK(ram);
    ram->block = (struct block){&OPS, size};
    ram->bytes = (uint8_t *)(ram + 1);
    ram->traits = BLOCK_ALL_TRAITS;
    return ram;
}

void exercise_block(struct block *block, uint8_t *model, unsigned steps)
{
    static const enum block_op OPS[] = {BLOCK_READ, BLOCK_READ, BLOCK_WRITE, BLOCK_WRITE,
                                        BLOCK_ZERO, BLOCK_TRIM, BLOCK_EXTENT};
    uint8_t bytes[2000];
    struct block_extent extent;
    while (steps--) {
        enum block_op op = OPS[random_below(COUNT_OF(OPS))];
        uint64_t offset = random_below(block->size);
        uint64_t length = min_u64(1 + random_below(sizeof bytes), block->size - offset);
        if (op == BLOCK_WRITE) {
            random_fill(bytes, length);
            memcpy(model + offset, bytes, length);
        } else if (block_op_changes(op)) {
            memset(model + offset, 0, length);
        }
        SUCCEEDS(op == BLOCK_EXTENT ? block_find_extent(block, offset, length, &extent, &err)
                                    : block_do(block, op, offset, length, bytes, &err));
        if (op == BLOCK_READ)
            SAME_BYTES(bytes, model + offset, length);
        if (op == BLOCK_EXTENT) {
            struct block_extent expected = first_extent(model + offset, length);
            CHECK(extent.hole == expected.hole && extent.length == expected.length);
        }
    }
}
