/* Finds damage before a client needs the data: every copy reads and verifies all of its blocks,
 * and the copies are compared. Where they differ, the right one is the source that the operator
 * named. Without one, it is the majority among the copies that comparison_sources trusts most. */
#include "mirror/internal.h"

#include <stdio.h>

static const char *address_of(const struct comparison *comparison, unsigned legs)
{
    return comparison->fanout.legs[__builtin_ctz(legs)].copy->entry.address;
}

/* Reports each copy that is not a chosen leg, once. Returns whether there is none. */
static bool report_absent(struct fanout *fanout, struct scrub *scrub)
{
    struct mirror *mirror = fanout->mirror;
    unsigned present = 0;
    bool all = true;
    EACH_LEG (leg, fanout)
        present |= (unsigned)leg->chosen << (leg->copy - mirror->copies);
    EACH_COPY (copy, mirror) {
        char what[512];
        unsigned bit = 1U << (copy - mirror->copies);
        pthread_mutex_lock(&mirror->lock);
        bool is_absent = copy->listed && !copy_is_witness(copy) && !(present & bit);
        bool is_news = is_absent && !(scrub->unchecked & bit);
        if (is_news)
            snprintf(what, sizeof what, "%s was not checked", copy->entry.address);
        const char *why = copy->role == ROLE_RESYNCING ? "it is resyncing" : "it is out of service";
        pthread_mutex_unlock(&mirror->lock);
        all &= !is_absent;
        if (!is_news)
            continue;
        scrub->unchecked |= bit;
        scrub->totals.unchecked_members++;
        scrub->found(scrub, what, NO_OFFSET, why);
    }
    return all;
}

/* Returns the leg whose `block` is right, as a set of one, or 0 if that cannot be decided. */
static unsigned choose_winner(const struct comparison *comparison, const struct scrub *scrub,
                              size_t block, unsigned readable)
{
    for (size_t i = 0; scrub->source && i < comparison->fanout.count; i++)
        if (readable >> i & 1 && strcmp(scrub->source, address_of(comparison, 1U << i)) == 0)
            return 1U << i;
    unsigned voters = comparison_sources(comparison, block);
    for (unsigned i = 0; i < comparison->fanout.count; i++)
        if (voters >> i & 1 &&
            2 * __builtin_popcount(voters & ~comparison_differing(comparison, block, i)) >
                __builtin_popcount(voters))
            return 1U << i;
    return 0;
}

/* Reports what is wrong with a block, and plans its repair. Returns whether the readable copies
 * will agree afterwards. */
static bool judge_block(struct comparison *comparison, struct scrub *scrub, size_t block)
{
    uint64_t offset = comparison->offset + block * SUM_BLOCK;
    unsigned damaged = comparison_in_state(comparison, block, SUM_UNREADABLE);
    unsigned readable = comparison->known & ~damaged;
    if (!readable) {
        comparison_note_lost(comparison, block);
        scrub->totals.unreadable += SUM_BLOCK;
        scrub->found_lost(scrub, offset, SUM_BLOCK);
        return true;
    }
    unsigned winner = choose_winner(comparison, scrub, block, readable);
    unsigned model = (unsigned)__builtin_ctz(winner ? winner : readable);
    unsigned wrong = comparison_differing(comparison, block, model);
    if (!wrong)
        return true;
    bool repairs = winner && scrub->repair;
    unsigned refuted = comparison_refuted(comparison, block);
    if (refuted && !repairs)
        comparison_note_disputed(comparison, block);
    if (repairs)
        comparison->plans[block] = (struct plan){(uint8_t)model, (uint8_t)wrong};
    scrub->totals.mismatched += SUM_BLOCK;
    scrub->totals.repaired += repairs ? SUM_BLOCK : 0;
    char what[512];
    const char *outcome = "no majority";
    if (winner)
        outcome = repairs ? "repaired" : "not repaired";
    if (wrong & readable)
        snprintf(what, sizeof what, "%s differs from %s", address_of(comparison, wrong & readable),
                 address_of(comparison, 1U << model));
    else if (refuted)
        snprintf(what, sizeof what, "%s is damaged, and %s does not match its checksum",
                 address_of(comparison, wrong), address_of(comparison, refuted));
    else
        snprintf(what, sizeof what, "%s is damaged", address_of(comparison, wrong));
    scrub->found(scrub, what, offset, outcome);
    return repairs || !(refuted | (wrong & readable));
}

static int first_failure(struct fanout *fanout, struct error *err)
{
    EACH_LEG (leg, fanout)
        if (leg_has_failed(leg))
            return FAIL(err, leg->outcome.code, "%s", leg->outcome.text);
    return 0;
}

/* How far from `offset` every copy has a hole. */
static uint64_t common_hole(struct fanout *fanout, uint64_t offset)
{
    uint64_t length = fanout->mirror->block.size - offset;
    EACH_LEG (leg, fanout) {
        struct block_extent extent;
        struct block_request request = {
            .op = BLOCK_EXTENT, .offset = offset, .length = length, .inspection.extent = &extent};
        bool hole = length && !leg_submit(fanout, leg, &request) && extent.hole;
        length = hole ? round_down(extent.length, SUM_BLOCK) : 0;
    }
    return length;
}

/* Has the servers record sums for a hole that every copy has. Returns how much of it they did. */
static uint64_t adopt_hole(struct fanout *fanout, uint64_t offset, uint64_t length)
{
    EACH_LEG (leg, fanout) {
        struct block_extent extent;
        struct block_request request = {.op = BLOCK_EXTENT,
                                        .inspection.adopt = true,
                                        .offset = offset,
                                        .length = length,
                                        .inspection.extent = &extent};
        if (length && verify_can_adopt(leg->copy->disk))
            length = !leg_submit(fanout, leg, &request) && extent.hole
                         ? round_down(extent.length, SUM_BLOCK)
                         : 0;
    }
    return length;
}

/* A server that gives no sums can still show that a range is the same without sending it. */
static bool checksums_agree(struct comparison *comparison)
{
    struct fanout *fanout = &comparison->fanout;
    struct id checksums[MAX_COPIES];
    bool by_signature = !block_has(&fanout->mirror->block, BLOCK_BYTEWISE), agree = true;
    EACH_LEG (leg, fanout) {
        leg_aim(fanout, leg,
                &(struct block_request){.op = BLOCK_CHECKSUM,
                                        .inspection.by_signature = by_signature,
                                        .offset = comparison->offset,
                                        .length = comparison->length,
                                        .inspection.checksum = &checksums[leg - fanout->legs]});
        leg->chosen = true;
    }
    fanout_send(fanout);
    EACH_LEG (leg, fanout) {
        agree = agree && !leg->outcome.code && id_equal(checksums, &checksums[leg - fanout->legs]);
        if (block_is_unreadable(leg->outcome.code))
            leg->outcome.code = 0;
    }
    return agree;
}

static bool has_summed_copy(struct fanout *fanout)
{
    bool has = false;
    EACH_LEG (leg, fanout)
        has |= block_has(leg->copy->disk, BLOCK_SUMMED);
    return has;
}

static int scrub_range(struct comparison *comparison, struct scrub *scrub, uint64_t *length,
                       struct error *err)
{
    struct fanout *fanout = &comparison->fanout;
    if (fanout->mirror->has_unequal && !block_has(&fanout->mirror->block, BLOCK_WRITABLE))
        return FAIL(err, EROFS,
                    "the array was not stopped cleanly, and its copies cannot be made equal while "
                    "it is read-only; start it once for writing, and then scrub");
    if (fanout->mirror->has_unequal)
        return FAIL(err, EBUSY, "a resync is under way; scrub when it has ended");
    /* Sums are recorded only if every copy is compared. Otherwise a later comparison would prefer
     * these copies to the absent one, merely because they have sums. */
    bool adopts = report_absent(fanout, scrub);
    *length = common_hole(fanout, comparison->offset);
    if (adopts)
        *length = adopt_hole(fanout, comparison->offset, *length);
    if (*length)
        return 0;
    *length = comparison->length;
    bool compares_whole =
        !block_has(&fanout->mirror->block, BLOCK_GIVES_SUMS) && !has_summed_copy(fanout);
    if (compares_whole && checksums_agree(comparison))
        return 0;
    comparison_take_sums(comparison, ~0U, ~0U);
    if (first_failure(fanout, err))
        return err->code;
    bool agree = true;
    for (size_t block = 0; block < comparison->blocks; block++)
        agree &= judge_block(comparison, scrub, block);
    if (comparison_copy(comparison, err))
        return err->code;
    if (agree && adopts)
        comparison_adopt(comparison);
    return first_failure(fanout, err);
}

/* Verifies, and gives sums to, a part of a member that holds no data. Returns whether it is sound.
 */
static bool verify_margin(struct block *disk, uint64_t offset, uint64_t end)
{
    struct verdict verdict;
    struct error ignored;
    bool is_sound = true;
    for (; offset < end && !verify_step(disk, offset, end, true, &verdict, &ignored);
         offset += verdict.length)
        for (size_t i = 0; i < verdict.count; i++)
            is_sound &= verdict.sums[i].state != SUM_UNREADABLE;
    return is_sound;
}

static bool header_is_sound(struct block *disk)
{
    struct survey survey;
    struct error ignored;
    return verify_margin(disk, 0, HEADER_SIZE) && !header_read(disk, &survey, &ignored) &&
           survey.content == CONTENT_LABEL && !survey.marker_is_damaged && !survey.slot_is_damaged;
}

/* Sends every copy a cheap request at the same time, so that a hung disk is dispensable and
 * fails after one timeout. */
static void find_silent_copies(struct fanout *fanout)
{
    struct id unused[MAX_COPIES];
    EACH_LEG (leg, fanout) {
        leg->request = (struct block_request){.op = BLOCK_CHECKSUM,
                                              .length = HEADER_SIZE,
                                              .inspection.checksum = &unused[leg - fanout->legs]};
        leg->chosen = block_has(leg->copy->disk, BLOCK_BYTEWISE);
    }
    fanout_send(fanout);
    EACH_LEG (leg, fanout) {
        if (!leg->asked || block_is_unreadable(leg->outcome.code))
            leg->outcome.code = 0;
        leg->asked = true;
    }
}

static int scrub_headers(struct mirror *mirror, struct scrub *scrub, struct error *err)
{
    struct fanout fanout;
    const char *damaged[MAX_COPIES];
    size_t count = 0;
    pthread_mutex_lock(&mirror->header_lock);
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    find_silent_copies(&fanout);
    EACH_LEG (leg, &fanout) {
        struct block *disk = leg->copy->disk;
        bool answers = !leg_has_failed(leg) && block_has(disk, BLOCK_LIVE);
        bool is_sound = answers && header_is_sound(disk);
        leg->chosen = is_sound || (answers && block_has(disk, BLOCK_LIVE));
        if (is_sound || !leg->chosen)
            continue;
        damaged[count++] = leg->copy->entry.address;
        if (scrub->repair)
            leg->outcome.code = header_write_marker(disk, &leg->outcome);
    }
    int rc = fanout_finish(&fanout, err);
    if (!rc && count && scrub->repair)
        rc = mirror_write_bitmaps(mirror, err);
    pthread_mutex_unlock(&mirror->header_lock);
    report_absent(&fanout, scrub);
    if (rc || (count && scrub->repair && (rc = mirror_commit(mirror, err))))
        return rc;
    for (size_t i = 0; i < count; i++) {
        char what[512];
        snprintf(what, sizeof what, "the label or bitmap of %s is damaged", damaged[i]);
        scrub->found(scrub, what, NO_OFFSET, scrub->repair ? "repaired" : "not repaired");
        scrub->totals.mismatched += HEADER_PAGE;
        scrub->totals.repaired += scrub->repair ? HEADER_PAGE : 0;
        if (scrub->repair)
            damage_note_healed(mirror->options.damage, damaged[i], 0, HEADER_PAGE);
    }
    return 0;
}

/* Verifies a part of each member that lies outside the data. A server gives sums to its holes
 * only as a scrub passes them in order, so no part may be left out. */
static void scrub_margin(struct mirror *mirror, uint64_t offset, uint64_t end)
{
    struct fanout fanout;
    struct error ignored;
    fanout_gather(&fanout, mirror, ROLE_ACTIVE);
    EACH_LEG (leg, &fanout)
        if (block_has(leg->copy->disk, BLOCK_SUMMED))
            verify_margin(leg->copy->disk, offset, min_u64(end, leg->copy->disk->size));
    fanout_finish(&fanout, &ignored);
}

int mirror_scrub(struct mirror *mirror, struct scrub *scrub, uint64_t *offset, struct error *err)
{
    uint64_t base = mirror->label.shape.data_offset, size = mirror->block.size;
    uint64_t length = min_u64(VERIFY_STEP, size - *offset);
    if (*offset == 0) {
        scrub->unchecked = 0;
        if (scrub_headers(mirror, scrub, err))
            return err->code;
        scrub_margin(mirror, HEADER_SIZE, base);
    }
    struct range_hold hold;
    struct error ignored;
    range_acquire(&mirror->ranges, &hold, *offset, *offset + length);
    struct comparison *comparison = comparison_begin(mirror, ROLE_ACTIVE, *offset, length);
    int rc = comparison ? scrub_range(comparison, scrub, &length, err) : FAIL_MEMORY(err);
    if (comparison)
        comparison_end(comparison, &ignored);
    range_release(&mirror->ranges, &hold);
    if (rc)
        return rc;
    *offset += length;
    scrub->totals.checked += length;
    if (*offset < size)
        return 0;
    scrub_margin(mirror, base + size, UINT64_MAX);
    return scrub->totals.repaired && mirror_flush_quietly(mirror)
               ? FAIL(err, EIO, "the repairs could not be flushed")
               : 0;
}
