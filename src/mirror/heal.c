/* Rewrites the blocks that one copy cannot read with another's data. The copies end as equal as
 * they began, so this needs no bit in the bitmap. */
#include "mirror/internal.h"

static void plan_healing(struct comparison *comparison)
{
    bool is_writable = block_has(&comparison->fanout.mirror->block, BLOCK_WRITABLE);
    bool all_answered = comparison->known == (1U << comparison->fanout.count) - 1;
    unsigned active = comparison_active(comparison);
    for (size_t block = 0; active && block < comparison->blocks; block++) {
        unsigned sources = comparison_most_trusted(comparison, block, active);
        if (sources && is_writable)
            comparison->plans[block] =
                (struct plan){(uint8_t)__builtin_ctz(sources),
                              (uint8_t)comparison_in_state(comparison, block, SUM_UNREADABLE)};
        if (!sources && all_answered)
            comparison_note_lost(comparison, block);
    }
}

void mirror_heal(struct mirror *mirror, uint64_t offset, uint64_t length)
{
    struct error ignored;
    for (uint64_t done = 0; done < length; done += VERIFY_STEP) {
        struct comparison *comparison =
            comparison_begin(mirror, ROLE_RESYNCING, offset + done, length - done);
        if (!comparison)
            return;
        comparison_take_sums(comparison, ~0U, ~0U);
        plan_healing(comparison);
        comparison_copy(comparison, &ignored);
        comparison_end(comparison, &ignored);
    }
}
