#include "delta/send.h"

#include "integrity/sum.h"

#include <stdlib.h>

#define EACH_TARGET(one, delta)                                                                    \
    for (struct delta_target * (one) = (delta)->targets;                                           \
         (one) < (delta)->targets + (delta)->count; (one)++)

struct step {
    size_t count, wanted_count;
    struct run batch[BATCH_RUNS], wanted[BATCH_RUNS];
    struct block_sum sums[BATCH_BLOCKS], theirs[BATCH_BLOCKS];
    uint8_t data[BATCH_BLOCKS * SUM_BLOCK];
    struct parcel parcel;
};

static bool is_receiving(const struct delta_target *target)
{
    return !target->has_failed && target->beginning != HAS_IT_ALREADY;
}

static bool must_compare(const struct delta *delta, const struct delta_target *target)
{
    return target->beginning == BEGAN_EARLIER || delta->flags & LAYER_ON_HEAD;
}

static void note_failure(struct delta *delta, struct delta_target *target, const struct error *why)
{
    pthread_mutex_lock(&delta->lock);
    if (!target->has_failed)
        target->failure = *why;
    target->has_failed = true;
    pthread_mutex_unlock(&delta->lock);
}

static int check_targets(const struct delta *delta, struct error *err)
{
    for (size_t i = 0; i < delta->count; i++)
        if (!delta->targets[i].has_failed)
            return 0;
    if (!delta->count)
        return FAIL(err, ENOTCONN, "no copy is in service");
    *err = delta->targets->failure;
    return error_nonzero(err->code);
}

/* What a crash has left of a draft may not match its sums, so those are not taken on trust. */
static struct source draft_of(const struct delta *delta, const struct delta_target *target)
{
    return (struct source){delta->source->layer,
                           LAYER_OF_DRAFT | (target->beginning == BEGAN_EARLIER ? LAYER_VERIFY : 0),
                           1, .ports = {target->port}};
}

int delta_begin(struct delta *delta, struct error *err)
{
    struct layer_request request = {LAYER_BEGIN, delta->flags & LAYER_ON_HEAD,
                                    .layer = delta->source->layer, .other = delta->base};
    pthread_mutex_init(&delta->lock, NULL);
    EACH_TARGET (target, delta) {
        uint8_t message[LAYER_START_SIZE], reply = UINT8_MAX;
        size_t size = sizeof reply;
        int rc = port_call(target->port, request, message, 0, &reply, &size, err);
        if (!rc && reply > HAS_IT_ALREADY)
            rc = FAIL(err, EPROTO, "a server's answer to BEGIN is impossible");
        if (rc)
            note_failure(delta, target, err);
        target->beginning = (enum beginning)reply;
    }
    return check_targets(delta, err);
}

/* Fills the list for the present pass, or ends that pass. The caller holds `lock`. The whole range
 * of any volume is listed, so that a snapshot is zeros beyond its size on every server. */
static int list_more(struct delta *delta, struct error *err)
{
    struct delta_target *target = delta->pass ? &delta->targets[delta->pass - 1] : NULL;
    struct changes *changes = &delta->changes;
    uint64_t offset = changes->reached;
    bool is_needed = target && is_receiving(target) && must_compare(delta, target);
    EACH_TARGET (any, delta)
        is_needed |= !target && is_receiving(any);
    changes->count = delta->next = 0;
    if (!is_needed || offset == MAX_VOLUME_SIZE) {
        changes->reached = 0;
        delta->pass++;
        return 0;
    }
    struct source draft = target ? draft_of(delta, target) : (struct source){0};
    int rc = source_list_changes(target ? &draft : delta->source, &delta->base, offset,
                                 MAX_VOLUME_SIZE, changes, err);
    if (rc) {
        changes->reached = offset;
        changes->count = 0;
    }
    if (!rc || !target)
        return rc;
    target->failure = *err;
    target->has_failed = true;
    return 0;
}

/* Sets `*is_check` if the batch is from a target's list, where most blocks will be right already.
 */
static int take_batch(struct delta *delta, struct step *step, bool *is_check, bool *is_done,
                      struct error *err)
{
    pthread_mutex_lock(&delta->lock);
    int rc = 0;
    if (delta->pass <= delta->count && delta->next == delta->changes.count)
        rc = list_more(delta, err);
    *is_done = delta->pass > delta->count;
    *is_check = delta->pass;
    step->count = changes_take_batch(&delta->changes, &delta->next, !*is_check, step->batch);
    pthread_mutex_unlock(&delta->lock);
    return rc;
}

/* Lists in `wanted` the zero runs, and the blocks that some target does not have. */
static int choose_wanted(struct delta *delta, struct step *step, bool is_check, struct error *err)
{
    bool differs[BATCH_BLOCKS] = {0}, wants_all = false;
    size_t blocks = (size_t)runs_count_blocks(step->batch, step->count);
    EACH_TARGET (target, delta)
        wants_all |= !is_check && is_receiving(target) && !must_compare(delta, target);
    if (!wants_all && source_fetch(delta->source, step->batch, step->count, step->sums, NULL, err))
        return err->code;
    EACH_TARGET (target, delta) {
        struct source draft = draft_of(delta, target);
        struct error failure;
        if (wants_all || !is_receiving(target) || !must_compare(delta, target))
            continue;
        if (source_fetch(&draft, step->batch, step->count, step->theirs, NULL, &failure))
            note_failure(delta, target, &failure);
        for (size_t i = 0; !target->has_failed && i < blocks; i++)
            differs[i] |= step->theirs[i].state == SUM_UNREADABLE ||
                          step->theirs[i].value != step->sums[i].value;
    }
    size_t block = step->wanted_count = 0;
    for (const struct run *run = step->batch; run < step->batch + step->count; run++) {
        if (run->is_zero)
            runs_append(step->wanted, &step->wanted_count, BATCH_RUNS, *run);
        for (uint64_t at = 0; !run->is_zero && at < run->length; at += SUM_BLOCK)
            if (differs[block++] || wants_all)
                runs_append(step->wanted, &step->wanted_count, BATCH_RUNS,
                            (struct run){run->offset + at, SUM_BLOCK, false});
    }
    return 0;
}

static int fill_parcel(const struct delta *delta, struct step *step, struct error *err)
{
    uint64_t zero_sum = sum_of_zeros(SUM_BLOCK);
    size_t block = step->parcel.count = step->parcel.blocks = 0;
    for (const struct run *run = step->wanted; run < step->wanted + step->wanted_count; run++) {
        if (run->is_zero)
            parcel_add_zeros(&step->parcel, run->offset, run->length);
        for (uint64_t at = run->offset; !run->is_zero && at < run->offset + run->length;
             at += SUM_BLOCK, block++) {
            struct block_sum sum = step->sums[block];
            if (sum.state == SUM_UNREADABLE && !delta->passes_losses)
                return FAIL(err, EBADMSG, "no copy can supply the block at offset %ju",
                            (uintmax_t)at);
            if (sum.state != SUM_UNREADABLE && sum.value == zero_sum)
                parcel_add_zeros(&step->parcel, at, SUM_BLOCK);
            else
                parcel_add_block(&step->parcel, at, sum, step->data + block * SUM_BLOCK);
        }
    }
    return 0;
}

static int send_batch(struct delta *delta, struct step *step, bool is_check, struct error *err)
{
    struct layer_request request = {.op = LAYER_PUT, .layer = delta->source->layer};
    struct parcel *parcel = &step->parcel;
    if (choose_wanted(delta, step, is_check, err) ||
        source_fetch(delta->source, step->wanted, step->wanted_count, step->sums, step->data,
                     err) ||
        fill_parcel(delta, step, err))
        return err->code;
    parcel_pack(parcel);
    throttle_wait(&delta->throttle, parcel->blocks * SUM_BLOCK);
    if (delta->throttle.stopping && *delta->throttle.stopping)
        return FAIL(err, ECANCELED, "interrupted; run the command again to go on");
    EACH_TARGET (target, delta)
        if (parcel->count && is_receiving(target) &&
            port_call(target->port, request, parcel->message, parcel->body_size, NULL, NULL, err))
            note_failure(delta, target, err);
    delta->sent += parcel->blocks * SUM_BLOCK;
    pthread_mutex_lock(&delta->lock);
    if (!is_check)
        delta->position = max_u64(delta->position, step->batch[step->count - 1].offset);
    pthread_mutex_unlock(&delta->lock);
    return 0;
}

int delta_step(struct delta *delta, bool *is_done, struct error *err)
{
    struct step *step = malloc(sizeof *step);
    bool is_check = false;
    int rc = step ? take_batch(delta, step, &is_check, is_done, err) : FAIL_MEMORY(err);
    if (!rc && step->count)
        rc = send_batch(delta, step, is_check, err);
    free(step);
    return rc ? rc : check_targets(delta, err);
}

int delta_commit(struct delta *delta, struct error *err)
{
    struct layer_request request = {LAYER_COMMIT, delta->flags & LAYER_SHARED,
                                    .layer = delta->source->layer};
    assert(delta->pass > delta->count);
    EACH_TARGET (target, delta)
        if (is_receiving(target) && port_order(target->port, request, err))
            note_failure(delta, target, err);
    return check_targets(delta, err);
}
