/* Repairs rot and bad sectors: a block that one copy cannot read is rewritten with another
 * copy's data. Healing needs no bit in the bitmap, since a crash in the middle leaves the copies
 * no more different than they were. */
#include "mirror/internal.h"

#include <inttypes.h>

/* Plans to rewrite each unreadable or refuted block. Returns the first block where a refuted
 * copy cannot be rewritten, or the count of blocks if there is none. */
static size_t plan_healing(struct comparison *comparison)
{
    bool is_writable = block_has(&comparison->fanout.mirror->block, BLOCK_WRITABLE);
    bool all_answered = comparison->known == (1U << comparison->fanout.count) - 1;
    size_t first_disputed = comparison->blocks;
    for (size_t block = 0; comparison_active(comparison) && block < comparison->blocks; block++) {
        unsigned sources = comparison_sources(comparison, block);
        unsigned refuted = comparison_refuted(comparison, block);
        unsigned targets = refuted | comparison_in_state(comparison, block, SUM_UNREADABLE);
        if (refuted)
            comparison_note_disputed(comparison, block);
        if (sources && is_writable)
            comparison->plans[block] =
                (struct plan){(uint8_t)__builtin_ctz(sources), (uint8_t)targets};
        else if (refuted)
            first_disputed = min_u64(first_disputed, block);
        if (!sources && all_answered)
            comparison_note_lost(comparison, block);
    }
    return first_disputed;
}

static bool has_refuted(const struct comparison *comparison)
{
    bool has = false;
    for (size_t block = 0; block < comparison->blocks; block++)
        has |= comparison_refuted(comparison, block) != 0;
    return has;
}

static int heal_step(struct comparison *comparison, struct error *err)
{
    struct error failure;
    comparison_take_sums(comparison, ~0U, ~0U);
    size_t disputed = plan_healing(comparison);
    bool must_copy = has_refuted(comparison);
    int rc = 0;
    if (comparison_copy(comparison, &failure) && must_copy)
        rc = FAIL(err, failure.code, "%s", failure.text);
    else if (disputed < comparison->blocks)
        rc = FAIL(err, EBADMSG,
                  "one copy of the block at offset %" PRIu64
                  " is damaged, and another does not match its checksum",
                  comparison->offset + disputed * SUM_BLOCK);
    comparison_end(comparison, &failure);
    return rc;
}

int mirror_heal(struct mirror *mirror, uint64_t offset, uint64_t length, struct error *err)
{
    int rc = 0;
    for (uint64_t done = 0; !rc && done < length; done += VERIFY_STEP) {
        struct comparison *comparison =
            comparison_begin(mirror, ROLE_RESYNCING, offset + done, length - done);
        rc = comparison ? heal_step(comparison, err) : FAIL_MEMORY(err);
    }
    return rc;
}

void mirror_heal_written(struct mirror *mirror, uint64_t offset)
{
    struct error ignored;
    struct comparison *comparison = comparison_begin(mirror, ROLE_RESYNCING, offset, SUM_BLOCK);
    if (!comparison)
        return;
    comparison->is_unequal[0] = true; /* The damaged copy's sum is from before the write. */
    heal_step(comparison, &ignored);
}
