/* Makes the copies the same over one range, after a crash or for a copy that was away. Where
 * every active copy has a hole, the others are trimmed. Elsewhere, the blocks whose sums differ
 * are copied.
 *
 * A block that no copy can supply is lost. It is made unreadable on the resyncing copies too, or
 * they would later serve whatever they happened to hold there. */
#include "mirror/internal.h"

/* A disk that fails every read may be unplugged, not worn, so it gets a while to come back. */
enum { DEAD_DISK_PATIENCE_MS = 60000 };

struct equalising {
    struct comparison *comparison;
    bool is_unequal;   /* The active copies may differ from each other in this range. */
    unsigned targets;  /* The legs that may differ from the active ones. */
    unsigned doubtful; /* The legs whose recorded sums may not match their bytes. */
};

static void choose_targets(struct equalising *job, uint64_t offset, uint64_t length)
{
    struct fanout *fanout = &job->comparison->fanout;
    struct mirror *mirror = fanout->mirror;
    pthread_mutex_lock(&mirror->lock);
    struct region_span span = mirror_span(mirror, offset, length);
    job->is_unequal = regions_first(&mirror->unequal, span) < span.end;
    for (size_t i = 0; i < fanout->count; i++) {
        const struct leg *leg = &fanout->legs[i];
        bool lacks =
            leg->role == ROLE_RESYNCING && regions_first(&leg->copy->lacks, span) < span.end;
        job->targets |= (unsigned)(job->is_unequal || lacks) << i;
        job->doubtful |=
            (unsigned)((job->is_unequal || (lacks && leg->copy->entry.state == COPY_EMPTY)) &&
                       block_has(leg->copy->disk, BLOCK_GIVES_SUMS))
            << i;
    }
    pthread_mutex_unlock(&mirror->lock);
}

uint64_t comparison_find_hole(struct comparison *comparison, uint64_t length, uint64_t *data)
{
    struct fanout *fanout = &comparison->fanout;
    struct block_extent extents[MAX_COPIES] = {0};
    EACH_LEG (leg, fanout)
        leg_aim(fanout, leg,
                &(struct block_request){.op = BLOCK_EXTENT,
                                        .offset = comparison->offset,
                                        .length = length,
                                        .inspection.extent = &extents[leg - fanout->legs]});
    fanout_choose(fanout, comparison_active(comparison));
    fanout_send(fanout);
    unsigned active = comparison_active(comparison);
    *data = active ? SUM_BLOCK : length;
    for (size_t i = 0; i < fanout->count; i++) {
        if (!(active >> i & 1))
            continue;
        length = extents[i].hole ? min_u64(length, extents[i].length) : 0;
        if (!extents[i].hole)
            *data = max_u64(*data, round_up(extents[i].length, SUM_BLOCK));
    }
    return active ? round_down(length, SUM_BLOCK) : 0;
}

/* Returns whether some block has no source. Such a block's plan names no leg. */
static bool plan_copies(const struct equalising *job)
{
    struct comparison *comparison = job->comparison;
    bool has_lost = false;
    for (size_t block = 0; block < comparison->blocks; block++) {
        unsigned sources = comparison_sources(comparison, block);
        unsigned refuted = comparison_refuted(comparison, block);
        if (refuted)
            comparison_note_disputed(comparison, block);
        has_lost |= !sources;
        comparison->plans[block] = (struct plan){.source = MAX_COPIES};
        if (!sources)
            continue;
        unsigned source = (unsigned)__builtin_ctz(sources);
        unsigned targets = (job->targets & comparison_differing(comparison, block, source)) |
                           refuted | comparison_in_state(comparison, block, SUM_UNREADABLE);
        comparison->plans[block] = (struct plan){(uint8_t)source, (uint8_t)targets};
    }
    return has_lost;
}

static int read_byte(struct leg *leg, uint64_t offset)
{
    uint8_t byte;
    struct error ignored;
    return block_do(leg->copy->disk, BLOCK_READ, offset, 1, &byte, &ignored);
}

/* Whether a range that the leg cannot read is lost, rather than out of reach for a while. A
 * wrong sum is final. EIO is final if the disk can read a neighbouring block, or if it has held
 * up the resync for a minute and can read its header. */
static bool is_lost_for_good(struct mirror *mirror, struct leg *leg, uint64_t offset, uint64_t end)
{
    uint64_t base = mirror->label.shape.data_offset;
    int rc = read_byte(leg, base + offset);
    if (rc != EIO)
        return rc == EBADMSG;
    int64_t stuck_since = mirror->stuck_since;
    return read_byte(leg, base + offset - SUM_BLOCK) != EIO ||
           (end < mirror->block.size && read_byte(leg, base + end) != EIO) ||
           (stuck_since && now_ms() - stuck_since > DEAD_DISK_PATIENCE_MS && !read_byte(leg, 0));
}

/* Makes the lost blocks [first, end) unreadable on the targets that are not active. */
static int pass_on_loss(const struct equalising *job, size_t first, size_t end, struct error *err)
{
    struct comparison *comparison = job->comparison;
    struct fanout *fanout = &comparison->fanout;
    struct block_request spoil = {.op = BLOCK_SPOIL,
                                  .offset = comparison->offset + first * SUM_BLOCK,
                                  .length = (end - first) * SUM_BLOCK};
    unsigned refuted = comparison_refuted(comparison, first);
    EACH_LEG (leg, fanout)
        if (leg->role == ROLE_ACTIVE && !(refuted >> (leg - fanout->legs) & 1) &&
            (leg_has_failed(leg) ||
             !is_lost_for_good(fanout->mirror, leg, spoil.offset, spoil.offset + spoil.length)))
            return FAIL(err, EIO, "%s cannot be read for now", leg->copy->entry.address);
    for (size_t block = first; block < end; block++)
        comparison_note_lost(comparison, block);
    int rc = 0;
    fanout_choose(fanout, job->targets & ~comparison_active(comparison));
    EACH_LEG (leg, fanout) {
        if (!leg->chosen || block_has(leg->copy->disk, BLOCK_SUMMED))
            continue;
        leg->chosen = false;
        rc = FAIL(err, EBADMSG,
                  "a block is lost, and %s keeps no checksums to mark it with; rewrite the "
                  "blocks that scrub lists",
                  leg->copy->entry.address);
    }
    fanout_submit(fanout, &spoil);
    return rc;
}

static int pass_on_losses(const struct equalising *job, struct error *err)
{
    const struct comparison *comparison = job->comparison;
    int rc = 0;
    for (size_t first = 0, end; (!rc || rc == EBADMSG) && first < comparison->blocks;
         first = end + 1) {
        for (end = first; end < comparison->blocks && comparison->plans[end].source == MAX_COPIES;)
            end++;
        int outcome = end > first ? pass_on_loss(job, first, end, err) : 0;
        rc = outcome ? outcome : rc;
    }
    return rc;
}

static bool has_met_damage(struct fanout *fanout)
{
    bool has = false;
    EACH_LEG (leg, fanout)
        has |= leg->role == ROLE_ACTIVE && leg->is_damaged;
    return has;
}

/* The first round trusts the recorded sums. If it meets damage, the second reads everything. */
static int equalise_data(const struct equalising *job, struct error *err)
{
    struct comparison *comparison = job->comparison;
    int rc = 0;
    for (unsigned verified = job->doubtful;; verified = ~0U) {
        comparison_take_sums(comparison,
                             verified == ~0U ? ~0U : job->targets | comparison_active(comparison),
                             verified);
        if (!comparison_active(comparison))
            return 0; /* comparison_end reports why no active copy is left. */
        if (verified != ~0U && has_met_damage(&comparison->fanout))
            continue;
        bool has_lost = plan_copies(job);
        rc = comparison_copy(comparison, err);
        if (block_is_unreadable(rc) && verified != ~0U)
            continue;
        if (rc)
            return FAIL(err, rc == EBADMSG ? EIO : rc, "%s", err->text);
        rc = has_lost ? pass_on_losses(job, err) : 0;
        break;
    }
    comparison_reserve_zeros(comparison, job->targets & ~comparison_active(comparison));
    if (job->is_unequal)
        comparison_adopt(comparison);
    return rc;
}

int mirror_equalise(struct mirror *mirror, uint64_t offset, uint64_t *length, uint64_t *copied,
                    struct error *err)
{
    struct equalising job = {.comparison =
                                 comparison_begin(mirror, ROLE_RESYNCING, offset, *length)};
    struct comparison *comparison = job.comparison;
    if (!comparison)
        return FAIL_MEMORY(err);
    int rc = 0;
    uint64_t data, hole = comparison_find_hole(comparison, *length, &data);
    *length = hole ? hole : comparison->length;
    choose_targets(&job, offset, *length);
    if (hole) {
        *length =
            comparison_copy_hole(comparison, job.targets & ~comparison_active(comparison), hole);
    } else if (job.targets && comparison_active(comparison)) {
        rc = equalise_data(&job, err);
    }
    *copied += comparison->copied;
    pthread_mutex_lock(&mirror->lock);
    mirror->resync_copied += comparison->copied;
    pthread_mutex_unlock(&mirror->lock);
    struct error failure;
    if (comparison_end(comparison, &failure))
        return FAIL(err, failure.code == EBADMSG ? EIO : failure.code, "%s", failure.text);
    /* A source that went away has been dropped, so ENOTCONN asks for an attempt with another. */
    if (rc && !block_is_unreadable(rc) && rc != ENOMEM)
        return FAIL(err, ENOTCONN, "%s", err->text);
    return rc;
}
