#include "block/zeros.h"

#include "util/numbers.h"

#include <stdlib.h>

int block_write_zeros(struct block *block, const struct block_request *request, struct error *err)
{
    uint64_t step = min_u64(request->length, MIB);
    void *zeros = calloc(1, step);
    int rc = zeros ? 0 : FAIL_MEMORY(err);
    for (uint64_t done = 0; !rc && done < request->length; done += step) {
        struct block_request part =
            block_request_part(request, done, min_u64(step, request->length - done));
        part.op = BLOCK_WRITE;
        part.data = zeros;
        rc = block_submit(block, &part, err);
    }
    free(zeros);
    return rc;
}
