/* Finds where copies differ without moving their data over the network: each server gives a sum
 * for every 4 KiB block, and the sums are compared. A caller begins a comparison, takes the
 * sums, fills in a plan for each block that needs copying, and has the plans carried out.
 * heal.c, equalise.c and scrub.c differ only in how they plan. */
#include "mirror/internal.h"

#include <stdlib.h>
#include <xxhash.h>

static void consult_bitmaps(struct comparison *comparison)
{
    struct fanout *fanout = &comparison->fanout;
    struct mirror *mirror = fanout->mirror;
    pthread_mutex_lock(&mirror->lock);
    for (size_t block = 0; block < comparison->blocks; block++) {
        uint32_t region = mirror_span(mirror, comparison->offset + block * SUM_BLOCK, 1).first;
        bool is_unequal = regions_have(&mirror->unequal, region);
        unsigned current = 0;
        for (size_t i = 0; !is_unequal && i < fanout->count; i++)
            current |= (unsigned)(fanout->legs[i].role == ROLE_RESYNCING &&
                                  !regions_have(&fanout->legs[i].copy->lacks, region))
                       << i;
        comparison->is_unequal[block] = is_unequal;
        comparison->current[block] = (uint8_t)current;
    }
    pthread_mutex_unlock(&mirror->lock);
}

struct comparison *comparison_begin(struct mirror *mirror, enum role least, uint64_t offset,
                                    uint64_t length)
{
    assert(least >= ROLE_RESYNCING); /* A joining copy receives no data. */
    assert(offset % SUM_BLOCK == 0 && length > 0);
    struct comparison *comparison =
        malloc(sizeof *comparison + MAX_COPIES * sizeof *comparison->sums);
    if (!comparison)
        return NULL;
    fanout_gather(&comparison->fanout, mirror, least);
    comparison->offset = offset;
    comparison->length = min_u64(length, VERIFY_STEP);
    comparison->blocks = comparison->length / SUM_BLOCK;
    comparison->known = 0;
    comparison->copied = 0;
    memset(comparison->plans, 0, comparison->blocks * sizeof *comparison->plans);
    consult_bitmaps(comparison);
    return comparison;
}

static unsigned bit_of(const struct comparison *comparison, const struct leg *leg)
{
    return 1U << (leg - comparison->fanout.legs);
}

static struct block_request sums_request(struct comparison *comparison, const struct leg *leg)
{
    return (struct block_request){.op = BLOCK_SUMS,
                                  .offset = comparison->offset,
                                  .length = comparison->length,
                                  .inspection.sums =
                                      comparison->sums[leg - comparison->fanout.legs]};
}

void comparison_take_sums(struct comparison *comparison, unsigned legs, unsigned verified)
{
    struct fanout *fanout = &comparison->fanout;
    EACH_LEG (leg, fanout) {
        struct block_request request = sums_request(comparison, leg);
        request.inspection.verify = verified & bit_of(comparison, leg);
        leg_aim(fanout, leg, &request);
        leg->chosen =
            legs & bit_of(comparison, leg) && block_has(leg->copy->disk, BLOCK_GIVES_SUMS);
    }
    fanout_send(fanout);
    comparison->known = 0;
    EACH_LEG (leg, fanout) {
        if (!leg->chosen && legs & verified & bit_of(comparison, leg) && !leg_has_failed(leg)) {
            leg->chosen = leg->asked = true;
            leg->outcome.code =
                verify_by_reading(leg->copy->disk, leg->request.offset, comparison->length,
                                  leg->request.inspection.sums, &leg->outcome);
            leg_note_damage(leg);
        }
        if (leg->chosen && !leg->outcome.code)
            comparison->known |= bit_of(comparison, leg);
    }
}

unsigned comparison_active(const struct comparison *comparison)
{
    unsigned legs = 0;
    for (size_t i = 0; i < comparison->fanout.count; i++) {
        const struct leg *leg = &comparison->fanout.legs[i];
        legs |= (unsigned)(leg->role == ROLE_ACTIVE && !leg_has_failed(leg)) << i;
    }
    return legs;
}

unsigned comparison_in_state(const struct comparison *comparison, size_t block,
                             enum sum_state state)
{
    unsigned legs = 0;
    for (size_t i = 0; i < comparison->fanout.count; i++)
        legs |= (unsigned)(comparison->known >> i & 1 && comparison->sums[i][block].state == state)
                << i;
    return legs;
}

unsigned comparison_differing(const struct comparison *comparison, size_t block, unsigned leg)
{
    unsigned readable = comparison->known & ~comparison_in_state(comparison, block, SUM_UNREADABLE);
    unsigned same = 1U << leg;
    for (size_t i = 0; readable >> leg & 1 && i < comparison->fanout.count; i++)
        same |= (unsigned)(readable >> i & 1 &&
                           comparison->sums[i][block].value == comparison->sums[leg][block].value)
                << i;
    return ((1U << comparison->fanout.count) - 1) & ~same;
}

/* The active legs that cannot read the block, and know what its sum should be. */
static unsigned find_damaged_with_sum(const struct comparison *comparison, size_t block)
{
    unsigned legs =
        comparison_active(comparison) & comparison_in_state(comparison, block, SUM_UNREADABLE);
    for (size_t i = 0; i < comparison->fanout.count; i++)
        if (legs >> i & 1 && !comparison->sums[i][block].value)
            legs &= ~(1U << i);
    return legs;
}

/* The legs whose sum is that of one of `models`. */
static unsigned find_matching(const struct comparison *comparison, size_t block, unsigned models)
{
    unsigned found = 0;
    for (size_t i = 0; i < comparison->fanout.count; i++)
        for (size_t j = 0; models >> i & 1 && j < comparison->fanout.count; j++)
            found |= (unsigned)(comparison->known >> j & 1 && comparison->sums[j][block].value ==
                                                                  comparison->sums[i][block].value)
                     << j;
    return found;
}

unsigned comparison_refuted(const struct comparison *comparison, size_t block)
{
    unsigned damaged_with_sum = find_damaged_with_sum(comparison, block),
             active = comparison_active(comparison);
    if (!damaged_with_sum || comparison->is_unequal[block])
        return 0;
    unsigned recorded = active & comparison_in_state(comparison, block, SUM_RECORDED);
    return active & comparison_in_state(comparison, block, SUM_COMPUTED) &
           ~find_matching(comparison, block, damaged_with_sum | recorded);
}

unsigned comparison_sources(const struct comparison *comparison, size_t block)
{
    unsigned active = comparison_active(comparison);
    unsigned recorded = comparison_in_state(comparison, block, SUM_RECORDED);
    unsigned readable = ~comparison_in_state(comparison, block, SUM_UNREADABLE);
    if (active & recorded)
        return active & recorded;
    unsigned unrefuted = active & readable & ~comparison_refuted(comparison, block);
    if (unrefuted)
        return unrefuted;
    unsigned damaged_with_sum = find_damaged_with_sum(comparison, block);
    unsigned unchanged = readable & find_matching(comparison, block, damaged_with_sum);
    if (unchanged)
        return unchanged;
    unsigned current = comparison->current[block] & comparison->known & readable;
    if (current & recorded)
        return current & recorded;
    /* If a damaged copy knows the right sum, these legs have just failed to match it. */
    return damaged_with_sum ? 0 : current;
}

/* Neighbouring blocks are copied in one request if they agree in all of these fields. */
struct stretch {
    struct plan plan;
    uint8_t damaged; /* The targets that cannot read the block. */
    bool is_zero;
};

static struct stretch stretch_at(const struct comparison *comparison, size_t block,
                                 uint64_t sum_of_zeros)
{
    struct plan plan = comparison->plans[block];
    return (struct stretch){
        plan, (uint8_t)(plan.targets & comparison_in_state(comparison, block, SUM_UNREADABLE)),
        comparison->known >> plan.source & 1 &&
            comparison->sums[plan.source][block].value == sum_of_zeros};
}

static int copy_stretch(struct comparison *comparison, struct stretch stretch,
                        struct block_request request, struct error *err)
{
    struct fanout *fanout = &comparison->fanout;
    struct leg *source = &fanout->legs[stretch.plan.source];
    int rc = leg_has_failed(source) ? source->outcome.code : leg_submit(fanout, source, &request);
    if (rc) {
        *err = source->outcome;
        source->outcome.code = block_is_unreadable(rc) ? 0 : rc;
        return rc;
    }
    /* Zeros are copied as a hole, except onto damage: only a write makes a disk replace a bad
     * sector. */
    request.op =
        !stretch.damaged && is_all_zero(request.data, request.length) ? BLOCK_TRIM : BLOCK_WRITE;
    EACH_LEG (leg, fanout)
        leg->chosen = stretch.plan.targets & bit_of(comparison, leg);
    fanout_submit(fanout, &request);
    comparison->copied += stretch.is_zero ? 0 : request.length;
    EACH_LEG (leg, fanout)
        if (stretch.damaged & bit_of(comparison, leg) && !leg->outcome.code)
            damage_note_healed(fanout->mirror->options.damage, leg->copy->entry.address,
                               leg->request.offset, request.length);
    return 0;
}

int comparison_copy(struct comparison *comparison, struct error *err)
{
    static const uint8_t ZEROS[SUM_BLOCK];
    uint64_t sum_of_zeros = XXH3_64bits(ZEROS, sizeof ZEROS);
    void *buffer = NULL;
    int rc = 0;
    for (size_t first = 0, end; !rc && first < comparison->blocks; first = end) {
        end = first + 1;
        if (!comparison->plans[first].targets)
            continue;
        struct stretch stretch = stretch_at(comparison, first, sum_of_zeros);
        for (; end < comparison->blocks; end++) {
            struct stretch next = stretch_at(comparison, end, sum_of_zeros);
            if (memcmp(&stretch, &next, sizeof stretch) != 0)
                break;
        }
        if (!buffer && !(buffer = malloc(comparison->length)))
            return FAIL_MEMORY(err);
        struct block_request request = {.offset = comparison->offset + first * SUM_BLOCK,
                                        .length = (end - first) * SUM_BLOCK,
                                        .data = buffer};
        rc = copy_stretch(comparison, stretch, request, err);
    }
    free(buffer);
    return rc;
}

/* A server whose blocks all have sums gets the request too, since it follows a scrub's progress
 * by these requests. */
void comparison_adopt(struct comparison *comparison)
{
    unsigned legs = comparison->known;
    for (size_t block = 0; block < comparison->blocks; block++)
        legs &= ~comparison_refuted(comparison, block);
    EACH_LEG (leg, &comparison->fanout) {
        struct block_request request = sums_request(comparison, leg);
        request.inspection.adopt = true;
        leg_aim(&comparison->fanout, leg, &request);
        leg->chosen = legs & bit_of(comparison, leg) && verify_can_adopt(leg->copy->disk);
    }
    fanout_send(&comparison->fanout);
}

void comparison_note_lost(struct comparison *comparison, size_t block)
{
    struct mirror *mirror = comparison->fanout.mirror;
    const struct leg *leg = &comparison->fanout.legs[__builtin_ctz(comparison_active(comparison))];
    damage_note_lost(mirror->options.damage, mirror->label.mirror, leg->copy->entry.address,
                     mirror->label.shape.data_offset + comparison->offset + block * SUM_BLOCK);
}

void comparison_note_disputed(struct comparison *comparison, size_t block)
{
    struct mirror *mirror = comparison->fanout.mirror;
    pthread_mutex_lock(&mirror->lock);
    regions_add(&mirror->disputed, mirror_span(mirror, comparison->offset + block * SUM_BLOCK, 1));
    mirror->has_disputed = true;
    pthread_mutex_unlock(&mirror->lock);
}

int comparison_end(struct comparison *comparison, struct error *err)
{
    int rc = fanout_finish(&comparison->fanout, err);
    free(comparison);
    return rc;
}
