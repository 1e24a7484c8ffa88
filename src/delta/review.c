#include "delta/review.h"

#include <stdlib.h>

struct step {
    size_t count;
    struct run batch[BATCH_RUNS];
    struct block_sum found[BATCH_BLOCKS], sums[BATCH_BLOCKS];
    uint8_t data[BATCH_BLOCKS * SUM_BLOCK];
    struct parcel parcel;
};

static int mend(const struct review *review, struct step *step, struct error *err)
{
    struct parcel *parcel = &step->parcel;
    size_t block = parcel->count = parcel->blocks = 0;
    if (source_fetch(review->source, step->batch, step->count, step->sums, step->data, err))
        return err->code;
    for (const struct run *run = step->batch; run < step->batch + step->count; run++)
        for (uint64_t at = 0; !run->is_zero && at < run->length; at += SUM_BLOCK, block++)
            if (step->found[block].state == SUM_UNREADABLE)
                parcel_add_block(parcel, run->offset + at, step->sums[block],
                                 step->data + block * SUM_BLOCK);
    return port_mend(review->target, &review->source->layer, parcel, err);
}

static int review_batch(struct review *review, struct source *own, struct step *step,
                        struct error *err)
{
    step->count = changes_take_batch(&review->changes, &review->next, true, step->batch);
    if (source_fetch(own, step->batch, step->count, step->found, NULL, err))
        return err->code;
    for (size_t i = runs_count_blocks(step->batch, step->count); i > 0; i--)
        if (step->found[i - 1].state == SUM_UNREADABLE)
            return mend(review, step, err);
    return 0;
}

int review_step(struct review *review, struct error *err)
{
    struct source own = {review->source->layer, LAYER_VERIFY, 1, .ports = {review->target}};
    struct changes *changes = &review->changes;
    assert(review->offset < MAX_VOLUME_SIZE);
    int rc;
    if (review->next == changes->count) {
        review->next = 0;
        rc =
            source_list_changes(&own, &review->base, review->offset, MAX_VOLUME_SIZE, changes, err);
    } else {
        struct step *step = malloc(sizeof *step);
        rc = step ? review_batch(review, &own, step, err) : FAIL_MEMORY(err);
        free(step);
    }
    if (!rc)
        review->offset =
            review->next < changes->count ? changes->runs[review->next].offset : changes->reached;
    return rc;
}
