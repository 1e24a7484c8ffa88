#include "block/sums_codec.h"

#include "util/numbers.h"

void sums_encode(void *sums, size_t count)
{
    uint8_t *at = sums;
    for (size_t i = 0; i < count; i++) {
        struct block_sum sum = ((struct block_sum *)sums)[i];
        put_number(&at, 8, sum.value);
        put_number(&at, 1, sum.state);
    }
}

int sums_decode(void *sums, size_t count, struct error *err)
{
    while (count--) {
        const uint8_t *at = (uint8_t *)sums + count * EXT_SUM_SIZE;
        uint64_t value = get_number(&at, 8), state = get_number(&at, 1);
        if (state > SUM_UNREADABLE)
            return FAIL(err, EPROTO, "a sum has an unknown state");
        ((struct block_sum *)sums)[count] = (struct block_sum){value, (enum sum_state)state};
    }
    return 0;
}

void doubt_encode(const struct block_range *doubt, uint8_t out[EXT_RANGE_SIZE])
{
    put_number(&out, 8, doubt->length ? doubt->offset : 0);
    put_number(&out, 8, doubt->length);
}

int doubt_decode(const uint8_t in[EXT_RANGE_SIZE], const struct block_request *request,
                 struct error *err)
{
    struct block_range *doubt = request->inspection.doubt;
    doubt->offset = get_number(&in, 8);
    doubt->length = get_number(&in, 8);
    if (doubt->length &&
        (doubt->offset < request->offset ||
         !range_fits(doubt->offset - request->offset, doubt->length, request->length)))
        return FAIL(err, EPROTO, "a doubt lies outside the range that was asked for");
    return 0;
}
