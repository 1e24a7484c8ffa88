#include "backup/pour.h"

#include "backup/crew.h"
#include "backup/scan.h"

#include <stdlib.h>

enum {
    LONGEST_TRIM = 256 * MIB, /* A disk may take as long as it would to write that. */
    TURN_POLL_MS = 50,
};

struct pouring {
    struct source *source;
    struct walk *walk;
    struct destination *destination;
    bool is_blank;
    pthread_mutex_t lock;
    pthread_cond_t turn_changed;
    uint64_t turn; /* The batch that a pipe takes next. */
};

/* A long range is mostly a hole already. */
static int put_zeros(struct crew *crew, const struct run *zeros, struct error *err)
{
    struct pouring *pouring = crew->context;
    struct block *image = pouring->destination->image;
    struct scan scan;
    struct run run;
    int rc;
    if (pouring->is_blank)
        return 0;
    if (zeros->length <= BATCH_BYTES)
        return block_do(image, BLOCK_TRIM, zeros->offset, zeros->length, NULL, err);
    scan_begin(&scan, image, zeros->offset, zeros->offset + zeros->length);
    while (!(rc = crew_check(crew, err)) && !(rc = scan_next(&scan, LONGEST_TRIM, &run, err)) &&
           run.length)
        if (!run.is_zero && block_do(image, BLOCK_TRIM, run.offset, run.length, NULL, err))
            return err->code;
    return rc;
}

/* Zeros that the volume's user has written take no room in the image. */
static int put_data(struct crew *crew, const struct run *data, uint8_t *bytes, struct error *err)
{
    struct block *image = ((struct pouring *)crew->context)->destination->image;
    int rc = 0;
    for (uint64_t done = 0; !rc && done < data->length;) {
        struct run run = leading_run(bytes + done, data->offset + done, data->length - done);
        rc = run.is_zero ? put_zeros(crew, &run, err)
                         : block_do(image, BLOCK_WRITE, run.offset, run.length, bytes + done, err);
        done += run.length;
    }
    return rc;
}

static int put_in_image(struct crew *crew, const struct batch *batch, uint8_t *bytes,
                        struct error *err)
{
    int rc = 0;
    for (const struct run *run = batch->runs; !rc && run < batch->runs + batch->count; run++) {
        rc = run->is_zero ? put_zeros(crew, run, err) : put_data(crew, run, bytes, err);
        bytes += run->is_zero ? 0 : run->length;
    }
    return rc;
}

static int put_in_pipe(struct crew *crew, const struct batch *batch, const uint8_t *bytes,
                       struct error *err)
{
    struct pouring *pouring = crew->context;
    struct pipe *pipe = &pouring->destination->pipe;
    int rc;
    pthread_mutex_lock(&pouring->lock);
    while (!(rc = crew_check(crew, err)) && pouring->turn != batch->number)
        cond_wait_until(&pouring->turn_changed, &pouring->lock, now_ms() + TURN_POLL_MS);
    for (const struct run *run = batch->runs; !rc && run < batch->runs + batch->count; run++) {
        rc = run->is_zero ? pipe_write_zeros(pipe, run->length, err)
                          : pipe_write(pipe, bytes, run->length, err);
        bytes += run->is_zero ? 0 : run->length;
    }
    pouring->turn += !rc;
    pthread_cond_broadcast(&pouring->turn_changed);
    pthread_mutex_unlock(&pouring->lock);
    return rc;
}

static int pour_batch(struct crew *crew, uint8_t *buffer, struct error *err)
{
    struct pouring *pouring = crew->context;
    struct batch batch;
    if (walk_next(pouring->walk, &batch, err))
        return err->code;
    if (!batch.count)
        return CREW_FINISHED;
    if (batch.data_count &&
        (crew_pace(crew, batch.data_size, err) ||
         source_read(pouring->source, batch.data_runs, batch.data_count, buffer, err)))
        return err->code;
    int rc = pouring->destination->kind == TO_PIPE ? put_in_pipe(crew, &batch, buffer, err)
                                                   : put_in_image(crew, &batch, buffer, err);
    crew->done += batch.data_size;
    return rc;
}

int pour(const struct subject *subject, const struct walk_plan *plan,
         struct destination *destination, bool is_blank, uint64_t *poured, struct error *err)
{
    struct pouring pouring = {plan->source, walk_new(plan), destination, .is_blank = is_blank};
    struct crew crew = {subject->census,
                        "exporting",
                        subject->name,
                        .limit = destination->order->limit,
                        .buffer_size = BATCH_BYTES,
                        .step = pour_batch,
                        .context = &pouring};
    pthread_mutex_init(&pouring.lock, NULL);
    pthread_cond_init(&pouring.turn_changed, NULL);
    destination->pipe.stopping = &crew.is_ending;
    int rc = pouring.walk ? subject_measure(subject, plan, &crew.total, err) : FAIL_MEMORY(err);
    if (!rc)
        rc = crew_run(&crew, err);
    destination->pipe.stopping = NULL;
    *poured = crew.done;
    free(pouring.walk);
    return rc;
}
