/* Compares a mirror's copies by checksums that their servers compute, and repairs by majority. */
#include "mirror/internal.h"

#include <inttypes.h>
#include <stdio.h>

enum { SCRUB_STEP = 256 * KIB, REPAIR_UNIT = HEADER_PAGE };

struct comparison {
    const struct mirror *mirror;
    struct block_request request;
    struct id *checksums; /* By place in mirror->copies. */
};

static int take_checksum(struct copy *copy, const void *context, struct error *err)
{
    const struct comparison *comparison = context;
    struct block_request request = comparison->request;
    request.data = &comparison->checksums[copy - comparison->mirror->copies];
    return copy_submit(comparison->mirror, copy, &request, err);
}

static int first_failure(const struct fanout *fanout, struct error *err)
{
    for (const struct leg *leg = fanout->legs; leg < fanout->legs + fanout->count; leg++)
        if (leg->asked && leg->outcome.code) {
            *err = leg->outcome;
            return err->code;
        }
    return 0;
}

/* votes[i] becomes the set of legs, as bits, that agree with leg i. */
static int compare(struct fanout *fanout, uint64_t offset, uint64_t length,
                   unsigned votes[MAX_COPIES], struct error *err)
{
    struct mirror *mirror = fanout->mirror;
    struct id checksums[MAX_COPIES];
    struct comparison comparison = {
        mirror, {.op = BLOCK_CHECKSUM, .offset = offset, .length = length}, checksums};
    for (size_t i = 0; i < fanout->count; i++) {
        fanout->legs[i].chosen = true;
        comparison.request.by_signature |= !block_has(fanout->legs[i].copy->disk, BLOCK_BYTEWISE);
    }
    fanout_act(fanout, take_checksum, &comparison);
    int rc = first_failure(fanout, err);
    memset(votes, 0, MAX_COPIES * sizeof *votes);
    for (size_t i = 0; !rc && i < fanout->count; i++)
        for (size_t j = 0; j < fanout->count; j++)
            votes[i] |= (unsigned)id_equal(&checksums[fanout->legs[i].copy - mirror->copies],
                                           &checksums[fanout->legs[j].copy - mirror->copies])
                        << j;
    return rc;
}

static bool is_unanimous(const struct fanout *fanout, const unsigned votes[MAX_COPIES])
{
    return (size_t)__builtin_popcount(votes[0]) == fanout->count;
}

/* Returns fanout->count if there is neither a majority nor a source. */
static size_t choose_winner(const struct fanout *fanout, const struct scrub *scrub,
                            const unsigned votes[MAX_COPIES])
{
    size_t winner = fanout->count;
    for (size_t i = 0; i < fanout->count; i++) {
        if (2 * (size_t)__builtin_popcount(votes[i]) > fanout->count)
            return i;
        if (scrub->source && strcmp(scrub->source, fanout->legs[i].copy->entry.address) == 0)
            winner = i;
    }
    return winner;
}

static int repair(struct fanout *fanout, size_t winner, unsigned agreeing, uint64_t offset,
                  struct error *err)
{
    uint8_t bytes[REPAIR_UNIT];
    struct block_request request = {.offset = offset, .length = sizeof bytes, .data = bytes};
    if (copy_submit(fanout->mirror, fanout->legs[winner].copy, &request, err))
        return err->code;
    for (size_t i = 0; i < fanout->count; i++)
        fanout->legs[i].chosen = !(agreeing >> i & 1);
    request.op = is_all_zero(bytes, sizeof bytes) ? BLOCK_TRIM : BLOCK_WRITE;
    fanout_submit(fanout, &request);
    return first_failure(fanout, err);
}

static int scrub_unit(struct fanout *fanout, struct scrub *scrub, uint64_t offset,
                      struct error *err)
{
    unsigned votes[MAX_COPIES];
    int rc = compare(fanout, offset, REPAIR_UNIT, votes, err);
    if (rc || is_unanimous(fanout, votes))
        return rc;
    size_t winner = choose_winner(fanout, scrub, votes);
    bool repairing = winner < fanout->count && scrub->repair;
    if (repairing && (rc = repair(fanout, winner, votes[winner], offset, err)))
        return rc;
    scrub->mismatched += REPAIR_UNIT;
    scrub->repaired += repairing ? REPAIR_UNIT : 0;
    unsigned agreeing = winner < fanout->count ? votes[winner] : votes[0];
    char finding[512];
    snprintf(finding, sizeof finding, "%s differs from %s at offset %" PRIu64 ": %s",
             fanout->legs[__builtin_ctz(~agreeing)].copy->entry.address,
             fanout->legs[__builtin_ctz(agreeing)].copy->entry.address, offset,
             repairing                 ? "repaired"
             : winner == fanout->count ? "no majority"
                                       : "not repaired");
    scrub->found(scrub->context, finding);
    return 0;
}

/* How far from `offset` every copy has a hole. */
static uint64_t common_hole(struct fanout *fanout, uint64_t offset)
{
    uint64_t length = fanout->mirror->block.size - offset;
    for (size_t i = 0; length && i < fanout->count; i++) {
        struct block_extent extent;
        struct error ignored; /* The checksums will meet the same failure. */
        struct block_request request = {
            .op = BLOCK_EXTENT, .offset = offset, .length = length, .data = &extent};
        bool hole =
            !copy_submit(fanout->mirror, fanout->legs[i].copy, &request, &ignored) && extent.hole;
        length = hole ? round_down(extent.length, REPAIR_UNIT) : 0;
    }
    return length;
}

static int scrub_range(struct fanout *fanout, struct scrub *scrub, uint64_t offset,
                       uint64_t *length, struct error *err)
{
    if (fanout->count < 2)
        return FAIL(err, EINVAL, "a scrub needs two copies that are in sync");
    if (fanout->mirror->has_unequal)
        return FAIL(err, EBUSY, "a resync is under way; scrub when it has ended");
    uint64_t hole = common_hole(fanout, offset);
    if (hole) {
        *length = hole;
        return 0;
    }
    unsigned votes[MAX_COPIES];
    int rc = compare(fanout, offset, *length, votes, err);
    for (uint64_t done = 0; !rc && !is_unanimous(fanout, votes) && done < *length;
         done += REPAIR_UNIT)
        rc = scrub_unit(fanout, scrub, offset + done, err);
    return rc;
}

int mirror_scrub(struct mirror *mirror, struct scrub *scrub, uint64_t *offset, struct error *err)
{
    uint64_t length = min_u64(SCRUB_STEP, mirror->block.size - *offset);
    struct range_hold hold;
    struct fanout fanout;
    struct error ignored;
    range_acquire(&mirror->ranges, &hold, *offset, *offset + length);
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    int rc = scrub_range(&fanout, scrub, *offset, &length, err);
    fanout_mark_unreadable(&fanout, *offset, length);
    fanout_finish(&fanout, &ignored);
    range_release(&mirror->ranges, &hold);
    *offset += length;
    scrub->checked += length;
    if (!rc && *offset == mirror->block.size && scrub->repaired && mirror_flush_quietly(mirror))
        rc = FAIL(err, EIO, "the repairs could not be flushed");
    return rc;
}
