#include "mirror/verify.h"

#include "util/numbers.h"

#include <assert.h>
#include <stdlib.h>
#include <xxhash.h>

int verify_by_reading(struct block *disk, uint64_t offset, uint64_t length, struct block_sum *sums,
                      struct error *err)
{
    assert(length > 0 && length <= VERIFY_STEP);
    uint8_t *bytes = malloc(length);
    if (!bytes)
        return FAIL_MEMORY(err);
    int rc = block_do(disk, BLOCK_READ, offset, length, bytes, err);
    bool one_by_one = block_is_unreadable(rc);
    for (uint64_t done = 0; (!rc || one_by_one) && done < length; done += SUM_BLOCK) {
        uint64_t size = min_u64(SUM_BLOCK, length - done);
        if (one_by_one)
            rc = block_do(disk, BLOCK_READ, offset + done, size, bytes + done, err);
        sums[done / SUM_BLOCK] =
            rc ? (struct block_sum){0, SUM_UNREADABLE}
               : (struct block_sum){XXH3_64bits(bytes + done, size), SUM_COMPUTED};
        if (block_is_unreadable(rc))
            rc = 0;
        one_by_one &= !rc;
    }
    free(bytes);
    return rc;
}

int verify_step(struct block *disk, uint64_t offset, uint64_t end, bool adopt,
                struct verdict *verdict, struct error *err)
{
    struct block_extent extent;
    struct block_request request = {
        .op = BLOCK_EXTENT, .offset = offset, .length = end - offset, .inspection.extent = &extent};
    if (block_submit(disk, &request, err))
        return err->code;
    /* The traits are read after an answer, since a server that restarted may have gained sums. */
    request.inspection.adopt = adopt && verify_can_adopt(disk);
    if (request.inspection.adopt && extent.hole && block_submit(disk, &request, err))
        return err->code;
    verdict->count = 0;
    verdict->length = extent.hole ? round_down(extent.length, SUM_BLOCK) : 0;
    if (verdict->length)
        return 0;
    verdict->length = min_u64(VERIFY_STEP, end - offset);
    verdict->count = divide_up(verdict->length, SUM_BLOCK);
    if (!block_has(disk, BLOCK_GIVES_SUMS))
        return verify_by_reading(disk, offset, verdict->length, verdict->sums, err);
    request.op = BLOCK_SUMS;
    request.inspection.verify = true;
    request.length = verdict->length;
    request.inspection.sums = verdict->sums;
    return block_submit(disk, &request, err);
}
