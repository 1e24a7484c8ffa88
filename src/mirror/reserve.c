/* A client reserves space by writing zeros that are not to become a hole, so that later writes
 * cannot fail for lack of room. Reads and sums cannot tell such zeros from a hole, so a resync also
 * asks an active copy where it takes space.
 *
 * The answer only chooses between a trim and a zero, for ranges that are already known to be zeros.
 * A wrong answer can waste space, but never change data. */
#include "mirror/internal.h"

#include <xxhash.h>

/* Returns the length, in whole blocks, of the start of the range that is reserved or not alike. */
static uint64_t ask_allocation(struct comparison *comparison, uint64_t offset, uint64_t length,
                               bool *is_reserved)
{
    struct fanout *fanout = &comparison->fanout;
    struct block_extent extent;
    struct block_request request = {.op = BLOCK_EXTENT,
                                    .offset = offset,
                                    .length = length,
                                    .inspection = {.extent = &extent, .by_allocation = true}};
    EACH_LEG (leg, fanout) {
        if (leg->role != ROLE_ACTIVE || leg_has_failed(leg) ||
            !block_has(leg->copy->disk, BLOCK_TELLS_ALLOCATION) ||
            leg_submit(fanout, leg, &request))
            continue;
        /* A block that takes any space counts as reserved. */
        *is_reserved = !extent.hole || extent.length < SUM_BLOCK;
        return *is_reserved ? round_up(extent.length, SUM_BLOCK)
                            : round_down(extent.length, SUM_BLOCK);
    }
    *is_reserved = false;
    return length;
}

uint64_t comparison_copy_hole(struct comparison *comparison, unsigned targets, uint64_t length)
{
    bool is_reserved = false;
    if (targets)
        length = ask_allocation(comparison, comparison->offset, length, &is_reserved);
    fanout_choose(&comparison->fanout, targets);
    fanout_submit(&comparison->fanout,
                  &(struct block_request){.op = is_reserved ? BLOCK_ZERO : BLOCK_TRIM,
                                          .offset = comparison->offset,
                                          .length = length});
    return length;
}

static bool is_zero_at_source(const struct comparison *comparison, size_t block,
                              uint64_t sum_of_zeros)
{
    unsigned source = comparison->plans[block].source;
    return source < MAX_COPIES && comparison->known >> source & 1 &&
           comparison->sums[source][block].value == sum_of_zeros;
}

void comparison_reserve_zeros(struct comparison *comparison, unsigned targets)
{
    static const uint8_t ZEROS[SUM_BLOCK];
    struct fanout *fanout = &comparison->fanout;
    EACH_LEG (leg, fanout) /* A disk without holes has all its space already. */
        if (!block_has(leg->copy->disk, BLOCK_SPARSE))
            targets &= ~(1U << (leg - fanout->legs));
    if (!targets)
        return;
    uint64_t sum_of_zeros = XXH3_64bits(ZEROS, sizeof ZEROS);
    for (size_t first = 0, count; first < comparison->blocks; first += max_u64(count, 1)) {
        for (count = 0; first + count < comparison->blocks &&
                        is_zero_at_source(comparison, first + count, sum_of_zeros);)
            count++;
        if (!count)
            continue;
        bool is_reserved;
        struct block_request zero = {.op = BLOCK_ZERO,
                                     .offset = comparison->offset + first * SUM_BLOCK};
        zero.length = ask_allocation(comparison, zero.offset, count * SUM_BLOCK, &is_reserved);
        count = zero.length / SUM_BLOCK;
        fanout_choose(fanout, targets);
        if (is_reserved)
            fanout_submit(fanout, &zero);
    }
}
