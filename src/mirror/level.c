/* Makes the copies equal over one range. */
#include "mirror/internal.h"

#include <stdlib.h>

/* Chooses the legs other than `source` that may differ from it in `span`. */
static size_t choose_targets(struct fanout *fanout, const struct leg *source,
                             struct region_span span)
{
    struct mirror *mirror = fanout->mirror;
    size_t count = 0;
    pthread_mutex_lock(&mirror->lock);
    bool unequal = regions_first(&mirror->unequal, span) < span.end;
    for (struct leg *leg = fanout->legs; leg < fanout->legs + fanout->count; leg++) {
        bool lacks =
            leg->role == ROLE_RESYNCING && regions_first(&leg->copy->lacks, span) < span.end;
        leg->chosen = leg != source && !leg->asked && (unequal || lacks);
        count += leg->chosen;
    }
    pthread_mutex_unlock(&mirror->lock);
    return count;
}

int mirror_level(struct mirror *mirror, uint64_t offset, uint64_t *length, struct error *err)
{
    uint8_t *buffer = malloc(min_u64(*length, COPY_STEP));
    if (!buffer)
        return FAIL_MEMORY(err);
    struct fanout fanout;
    struct block_extent extent;
    struct block_request request = {
        .op = BLOCK_EXTENT, .offset = offset, .length = *length, .data = &extent};
    fanout_gather(&fanout, mirror, ROLE_RESYNCING);
    struct leg *source = fanout_ask_one(&fanout, &request);
    if (source && !extent.hole) {
        request = (struct block_request){
            .offset = offset, .length = min_u64(extent.length, COPY_STEP), .data = buffer};
        source = fanout_ask_one(&fanout, &request);
    }
    uint64_t copied = 0;
    if (source) {
        *length = request.length = extent.hole ? extent.length : request.length;
        /* A vendor server reports no holes, so its zeros stand in for them. */
        request.op = extent.hole || is_all_zero(buffer, *length) ? BLOCK_TRIM : BLOCK_WRITE;
        if (choose_targets(&fanout, source, mirror_span(mirror, offset, *length)) && !extent.hole)
            copied = *length;
        fanout_submit(&fanout, &request);
    }
    free(buffer);
    pthread_mutex_lock(&mirror->lock);
    mirror->resync_copied += copied;
    pthread_mutex_unlock(&mirror->lock);
    return fanout_finish(&fanout, err);
}
