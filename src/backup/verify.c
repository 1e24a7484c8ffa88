#include "backup/verify.h"

#include "backup/crew.h"
#include "backup/scan.h"
#include "integrity/sum.h"

#include <inttypes.h>
#include <stdlib.h>

struct comparison {
    struct block *image;
    struct source *source;
    struct walk *walk;
    struct scan scan;
    _Atomic uint64_t difference;
};

/* The failure only ends the crew. */
static int note_difference(struct crew *crew, uint64_t offset, struct error *err)
{
    ((struct comparison *)crew->context)->difference = offset;
    return FAIL(err, EBADMSG, "it differs");
}

static int check_next_for_zeros(struct crew *crew, struct scan *scan, uint8_t *buffer,
                                struct run *run, struct error *err)
{
    if (scan_next(scan, BATCH_BYTES, run, err))
        return err->code;
    if (!run->length)
        return CREW_FINISHED;
    if (run->is_zero)
        return crew_check(crew, err);
    if (crew_pace(crew, run->length, err) ||
        image_read(scan->image, run->offset, run->length, buffer, err))
        return err->code;
    struct run first = leading_run(buffer, run->offset, run->length);
    if (first.is_zero && first.length == run->length)
        return 0;
    return note_difference(crew, first.offset + (first.is_zero ? first.length : 0), err);
}

static int check_zeros(struct crew *crew, const struct run *zeros, uint8_t *buffer,
                       struct error *err)
{
    struct scan scan;
    struct run run;
    int rc;
    scan_begin(&scan, ((struct comparison *)crew->context)->image, zeros->offset,
               zeros->offset + zeros->length);
    while (!(rc = check_next_for_zeros(crew, &scan, buffer, &run, err)))
        continue;
    return rc == CREW_FINISHED ? 0 : rc;
}

static int check_data(struct crew *crew, const struct run *run, const struct block_sum *sums,
                      uint8_t *buffer, struct error *err)
{
    if (image_read(((struct comparison *)crew->context)->image, run->offset, run->length, buffer,
                   err))
        return err->code;
    for (uint64_t at = 0; at < run->length; at += VOLUME_BLOCK, sums++) {
        if (sums->value == sum_of(buffer + at, VOLUME_BLOCK))
            continue;
        if (sums->state == SUM_UNREADABLE)
            return FAIL(err, EBADMSG, "no copy can supply the block at offset %" PRIu64,
                        run->offset + at);
        return note_difference(crew, run->offset + at, err);
    }
    return 0;
}

static int compare_batch(struct crew *crew, uint8_t *buffer, struct error *err)
{
    struct comparison *comparison = crew->context;
    struct block_sum sums[BATCH_BLOCKS], *next_sums = sums;
    struct batch batch;
    if (walk_next(comparison->walk, &batch, err))
        return err->code;
    if (!batch.count)
        return CREW_FINISHED;
    int rc = crew_pace(crew, batch.data_size, err);
    if (!rc && batch.data_count)
        rc = source_fetch(comparison->source, batch.data_runs, batch.data_count, sums, NULL, err);
    for (const struct run *run = batch.data_runs; !rc && run < batch.data_runs + batch.data_count;
         run++) {
        rc = check_data(crew, run, next_sums, buffer, err);
        next_sums += run->length / VOLUME_BLOCK;
    }
    for (const struct run *run = batch.runs; !rc && run < batch.runs + batch.count; run++)
        if (run->is_zero)
            rc = check_zeros(crew, run, buffer, err);
    crew->done += batch.data_size;
    return rc;
}

static int compare_run_with_zeros(struct crew *crew, uint8_t *buffer, struct error *err)
{
    struct run run;
    int rc =
        check_next_for_zeros(crew, &((struct comparison *)crew->context)->scan, buffer, &run, err);
    crew->done += run.length;
    return rc;
}

static int run_comparison(const struct subject *subject, struct crew *crew, uint64_t *difference,
                          struct error *err)
{
    struct comparison *comparison = crew->context;
    comparison->difference = NO_DIFFERENCE;
    crew->census = subject->census;
    crew->volume = subject->name;
    crew->buffer_size = BATCH_BYTES;
    int rc = crew_run(crew, err);
    *difference = comparison->difference;
    return *difference == NO_DIFFERENCE ? rc : 0;
}

int image_compare(const struct subject *subject, struct block *image, uint64_t limit,
                  uint64_t *difference, struct error *err)
{
    struct walk_plan plan = subject_whole(subject);
    struct comparison comparison = {image, plan.source, .walk = walk_new(&plan)};
    struct crew crew = {
        .activity = "verifying", .limit = limit, .step = compare_batch, .context = &comparison};
    int rc = comparison.walk ? subject_measure(subject, &plan, &crew.total, err) : FAIL_MEMORY(err);
    if (!rc)
        rc = run_comparison(subject, &crew, difference, err);
    free(comparison.walk);
    return rc;
}

int image_compare_with_zeros(const struct subject *subject, struct block *image, uint64_t limit,
                             uint64_t *difference, struct error *err)
{
    struct comparison comparison = {.image = image};
    struct crew crew = {.activity = "checking the target for",
                        .total = subject_size(subject),
                        .limit = limit,
                        .step = compare_run_with_zeros,
                        .context = &comparison};
    scan_begin(&comparison.scan, image, 0, crew.total);
    return run_comparison(subject, &crew, difference, err);
}
