#include "backup/walk.h"

#include <stdlib.h>

struct walk {
    struct walk_plan plan;
    pthread_mutex_t lock;
    uint64_t at, batches;
    size_t next; /* The first of the listed runs that ends after `at`. */
    struct changes listed;
};

struct walk *walk_new(const struct walk_plan *plan)
{
    struct walk *walk = calloc(1, sizeof *walk);
    if (walk) {
        walk->plan = *plan;
        pthread_mutex_init(&walk->lock, NULL);
    }
    return walk;
}

static bool add_run(struct batch *batch, struct run run)
{
    if (!runs_append(batch->runs, &batch->count, BATCH_RUNS, run))
        return false;
    if (!run.is_zero) {
        runs_append(batch->data_runs, &batch->data_count, BATCH_BLOCKS, run);
        batch->data_size += run.length;
    }
    return true;
}

/* Moves past one gap, or one run or part of it. Returns false if the batch is full. */
static bool advance(struct walk *walk, struct batch *batch)
{
    const struct changes *listed = &walk->listed;
    const struct run *next = walk->next < listed->count ? &listed->runs[walk->next] : NULL;
    uint64_t gap_end = next ? next->offset : listed->reached;
    if (!next || walk->at < gap_end) {
        uint64_t start = max_u64(walk->at, walk->plan.gaps_from);
        if (start < gap_end && !add_run(batch, (struct run){start, gap_end - start, true}))
            return false;
        walk->at = gap_end;
        return true;
    }
    uint64_t left = next->offset + next->length - walk->at;
    uint64_t length = next->is_zero ? left : min_u64(left, BATCH_BYTES - batch->data_size);
    if (!length || !add_run(batch, (struct run){walk->at, length, next->is_zero}))
        return false;
    walk->at += length;
    walk->next += length == left;
    return true;
}

static int fill(struct walk *walk, struct batch *batch, struct error *err)
{
    const struct walk_plan *plan = &walk->plan;
    while (walk->at < plan->end) {
        if (walk->at < walk->listed.reached) {
            if (!advance(walk, batch))
                break;
            continue;
        }
        walk->next = 0;
        if (source_list_changes(plan->source, &plan->since, walk->at, plan->end, &walk->listed,
                                err)) {
            walk->listed.reached = 0;
            return err->code;
        }
    }
    return 0;
}

int walk_next(struct walk *walk, struct batch *batch, struct error *err)
{
    batch->count = batch->data_count = batch->data_size = 0;
    pthread_mutex_lock(&walk->lock);
    batch->number = walk->batches++;
    int rc = fill(walk, batch, err);
    pthread_mutex_unlock(&walk->lock);
    return rc;
}
