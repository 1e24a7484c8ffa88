/* Enlarges a mirror in service. The bitmap has a fixed number of bits, so a larger mirror may
 * need larger regions, which changes what each stored bit means. */
#include "mirror/internal.h"

/* A trim takes a request for each GiB, which would make a volume's new petabyte cost minutes. */
static bool is_hole_everywhere(struct fanout *fanout, uint64_t offset, uint64_t length)
{
    struct block_extent extent;
    struct block_request request = {
        .op = BLOCK_EXTENT, .offset = offset, .length = length, .inspection.extent = &extent};
    EACH_LEG (leg, fanout)
        if (leg_submit(fanout, leg, &request) || !extent.hole || extent.length < length)
            return false;
    return true;
}

int mirror_prepare_space(struct mirror *mirror, uint64_t offset, uint64_t end, struct error *err)
{
    struct fanout fanout;
    pthread_mutex_lock(&mirror->lock);
    bool is_clean = mirror_judge_copies(mirror) == HEALTH_CLEAN;
    fanout_gather_locked(&fanout, mirror, ROLE_ACTIVE);
    pthread_mutex_unlock(&mirror->lock);
    if (is_clean) {
        struct block_request trim = {.op = BLOCK_TRIM, .offset = offset, .length = end - offset};
        if (!mirror->label.shape.is_volume || !is_hole_everywhere(&fanout, offset, trim.length))
            fanout_submit(&fanout, &trim);
        fanout_submit(&fanout, &INTERNAL_FLUSH);
    }
    int rc = is_clean ? 0 : FAIL(err, EBUSY, "only a clean array can grow; see status");
    EACH_LEG (leg, &fanout)
        if (leg_has_failed(leg))
            rc = FAIL(err, leg->outcome.code, "%s", leg->outcome.text);
    struct error ignored;
    fanout_finish(&fanout, &ignored);
    return rc;
}

/* Writes a bitmap without seals, in which every region counts as set. That is true for the old
 * region size and the new one, so it does not matter which label survives a crash. */
static int set_every_bit(struct mirror *mirror, struct error *err)
{
    static const uint8_t UNSEALED[HEADER_PAGE];
    struct fanout fanout;
    fanout_gather(&fanout, mirror, ROLE_JOINING);
    EACH_LEG (leg, &fanout)
        leg->request = (struct block_request){.op = BLOCK_WRITE,
                                              .fua = true,
                                              .offset = BITMAP_OFFSET,
                                              .length = HEADER_PAGE,
                                              .data = (void *)UNSEALED};
    fanout_send(&fanout);
    return fanout_finish(&fanout, err);
}

/* The caller holds `lock`, and no change is under way. */
static void take_shape(struct mirror *mirror, const struct label *model, uint64_t region_size)
{
    ASSERT_LOCKED(&mirror->header_lock);
    ASSERT_LOCKED(&mirror->lock);
    mirror->label.shape.mirrors = model->shape.mirrors;
    mirror->label.has_growth = model->has_growth;
    mirror->label.growth = model->growth;
    mirror->block.size = mirror->label.data_size = model->data_size;
    mirror->region_count = (uint32_t)divide_up(model->data_size, region_size);
    if (region_size != mirror->label.region_size) {
        mirror->label.region_size = region_size;
        mirror->intent = mirror->unequal = (struct regions){0};
        regions_add(&mirror->intent, mirror_whole(mirror));
        mirror->stored_intent = mirror->touched = mirror->intent;
        if (mirror->has_unequal)
            mirror->unequal = mirror->intent;
        if (mirror->has_disputed)
            mirror->disputed = mirror->intent;
    }
    for (uint32_t region = mirror->region_count; region < MAX_REGIONS; region++) {
        regions_put(&mirror->intent, region, false); /* A rollback can make a volume smaller. */
        regions_put(&mirror->stored_intent, region, false);
        regions_put(&mirror->unequal, region, false);
    }
    mirror->has_unequal = !is_all_zero(&mirror->unequal, sizeof mirror->unequal);
    mirror->work_version++;
    mirror_roster_changed(mirror);
}

int mirror_reshape_with(struct mirror *mirror, const struct label *model,
                        void (*also)(struct mirror *mirror, void *context), void *context,
                        struct error *err)
{
    uint64_t region_size = model->region_size;
    while (divide_up(model->data_size, region_size) > MAX_REGIONS)
        region_size *= 2;
    struct range_hold hold;
    pthread_mutex_lock(&mirror->membership);
    range_acquire(&mirror->ranges, &hold, 0, UINT64_MAX);
    pthread_mutex_lock(&mirror->header_lock);
    int rc = region_size == model->region_size ? 0 : set_every_bit(mirror, err);
    pthread_mutex_lock(&mirror->lock);
    if (!rc)
        take_shape(mirror, model, region_size);
    if (!rc && also)
        also(mirror, context);
    pthread_mutex_unlock(&mirror->lock);
    pthread_mutex_unlock(&mirror->header_lock);
    range_release(&mirror->ranges, &hold);
    if (!rc)
        rc = mirror_record(mirror, err);
    pthread_mutex_unlock(&mirror->membership);
    return rc;
}

int mirror_reshape(struct mirror *mirror, const struct label *model, struct error *err)
{
    return mirror_reshape_with(mirror, model, NULL, NULL, err);
}
