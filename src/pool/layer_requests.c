/* Answers LAYER requests; docs/protocol.md gives each. The reply takes the place of the request in
 * one buffer, so each answer reads all that it needs first. */
#include "pool/internal.h"

#include "block/sums_codec.h"
#include "integrity/sum.h"
#include "util/bytes.h"

#include <stdlib.h>

struct layer_call {
    struct layer_request request;
    struct pool *pool;
    struct layers *layers;
    struct served *served; /* One of these two is NULL. */
    struct visitor *visitor;
    const uint8_t *body, *end;
    uint8_t *reply;
    size_t reply_size;
};

static int open_view(const struct layer_call *call, unsigned flags, const struct id *layer,
                     struct layer_view **view, struct error *err)
{
    const struct id *volume = &call->request.volume;
    if (flags & (LAYER_OF_HEAD | LAYER_OF_DRAFT) && !call->served)
        return FAIL(err, EPERM, "only a volume's holder may look at its head or draft");
    if (flags & LAYER_OF_HEAD && layers_adopt_head(call->layers, volume, err))
        return error_nonzero(err->code);
    return layers_view(call->layers, volume, flags, layer, call->served, view, err);
}

/* A reader's connection keeps its view, and with that the snapshot, until it ends. */
static int keep_view(const struct layer_call *call, const char *who, struct error *err)
{
    const struct layer_request *request = &call->request;
    struct visitor *visitor = call->visitor;
    if (!visitor->view || !id_equal(&visitor->viewed, &request->layer) ||
        !id_equal(&visitor->viewed_volume, &request->volume)) {
        struct layer_view *view;
        if (open_view(call, request->flags, &request->layer, &view, err))
            return error_nonzero(err->code);
        view_release(visitor->view);
        visitor->view = view;
        visitor->viewed = request->layer;
        visitor->viewed_volume = request->volume;
    }
    view_note_reader(visitor->view, who);
    return 0;
}

static int answer_state(struct layer_call *call, struct error *err)
{
    struct copy_layers state;
    int rc = layers_describe(call->layers, &call->request.volume, &state, err);
    if (!rc)
        call->reply_size = copy_layers_encode(&state, call->reply);
    free(state.anchors);
    return rc;
}

static int answer_manifest(struct layer_call *call, struct error *err)
{
    const struct id *volume = &call->request.volume, *digest = &call->request.layer;
    int rc =
        layers_read_manifest(call->layers, volume, digest, call->reply, &call->reply_size, err);
    return rc && !files_peek_at_manifest(call->pool, volume, digest, call->reply, &call->reply_size)
               ? rc
               : 0;
}

/* The reply is shorter than the ids that have been read, so it overwrites none too soon. */
static int answer_usage(struct layer_call *call, struct error *err)
{
    if (call->end - call->body > (ptrdiff_t)MANIFEST_PLACES * ID_SIZE)
        return FAIL(err, EOVERFLOW, "a request names at most %d snapshots", MANIFEST_PLACES);
    for (uint8_t *at = call->reply; call->end - call->body >= ID_SIZE; call->reply_size += 8) {
        struct id snapshot;
        uint64_t bytes;
        get_bytes(&call->body, ID_SIZE, &snapshot);
        if (layers_usage(call->layers, &call->request.volume, &snapshot, &bytes, err))
            return err->code;
        put_number(&at, 8, bytes);
    }
    return 0;
}

static int answer_pin(struct layer_call *call, struct error *err)
{
    char who[EXT_NAME_SIZE];
    if (!call->visitor || call->end - call->body != EXT_NAME_SIZE)
        return FAIL(err, EINVAL, "PIN has a name of %d bytes, and needs no claim", EXT_NAME_SIZE);
    get_text(&call->body, sizeof who, who);
    return keep_view(call, who, err);
}

static int answer_readers(struct layer_call *call, struct error *err)
{
    return layers_check_unread(call->layers, &call->request.volume, err);
}

static int answer_changes(struct layer_call *call, struct error *err)
{
    struct layer_request *request = &call->request;
    if ((request->offset | request->end) % SUM_BLOCK || request->offset >= request->end ||
        request->end > MAX_VOLUME_SIZE)
        return FAIL(err, EINVAL, "the range is empty, or not whole blocks of a volume");
    struct layer_view *view = NULL, *since = NULL;
    struct run *runs = malloc(MAX_RUNS * sizeof *runs);
    int rc = runs ? open_view(call, request->flags, &request->layer, &view, err) : FAIL_MEMORY(err);
    if (!rc && !id_is_none(&request->other))
        rc = open_view(call, 0, &request->other, &since, err);
    if (!rc) {
        uint8_t *at = call->reply;
        size_t count;
        view_list_changes(view, since, request->flags, &request->offset, request->end, runs,
                          &count);
        put_number(&at, 8, request->offset);
        runs_encode(runs, count, &at);
        call->reply_size = (size_t)(at - call->reply);
    }
    view_release(view);
    view_release(since);
    free(runs);
    return rc;
}

struct decoded_batch {
    struct run runs[BATCH_RUNS];
    struct block_sum sums[BATCH_BLOCKS];
    size_t count, blocks;
};

static int decode_runs(struct layer_call *call, struct decoded_batch *batch, struct error *err)
{
    if (runs_decode(&call->body, call->end, BATCH_RUNS, batch->runs, &batch->count, err))
        return err->code;
    uint64_t blocks = runs_count_blocks(batch->runs, batch->count);
    batch->blocks = (size_t)blocks;
    return blocks > BATCH_BLOCKS
               ? FAIL(err, EOVERFLOW, "a batch has at most %d blocks", BATCH_BLOCKS)
               : 0;
}

static int fetch_runs(struct layer_call *call, struct layer_view *view, struct decoded_batch *batch,
                      struct error *err)
{
    assert(call->reply);
    unsigned flags = call->request.flags;
    size_t sums_size = batch->blocks * EXT_SUM_SIZE, done = 0;
    uint8_t *data = flags & (LAYER_WITH_DATA | LAYER_VERIFY) ? call->reply + sums_size : NULL;
    for (const struct run *run = batch->runs; run < batch->runs + batch->count; run++) {
        size_t count = run->is_zero ? 0 : run->length / SUM_BLOCK;
        if (view_fetch(view, run->offset / SUM_BLOCK, count, data ? data + done * SUM_BLOCK : NULL,
                       batch->sums + done, err))
            return err->code;
        done += count;
    }
    sums_encode(batch->sums, batch->blocks);
    memcpy(call->reply, batch->sums, sums_size);
    call->reply_size = sums_size + (flags & LAYER_WITH_DATA ? batch->blocks * SUM_BLOCK : 0);
    return 0;
}

static int answer_layer_fetch(struct layer_call *call, struct error *err)
{
    struct decoded_batch batch;
    struct layer_view *view = NULL;
    if (decode_runs(call, &batch, err) ||
        (call->visitor ? keep_view(call, "", err)
                       : open_view(call, call->request.flags, &call->request.layer, &view, err)))
        return error_nonzero(err->code);
    int rc = fetch_runs(call, call->visitor ? call->visitor->view : view, &batch, err);
    view_release(view);
    return rc;
}

static int answer_propose(struct layer_call *call, struct error *err)
{
    return layers_propose(call->layers, &call->request.volume, call->body,
                          (size_t)(call->end - call->body), call->request.flags & LAYER_FORCE, err);
}

static int answer_settle(struct layer_call *call, struct error *err)
{
    return layers_settle(call->layers, &call->request.volume, &call->request.layer,
                         call->request.flags & LAYER_FORCE, err);
}

static int answer_new_head(struct layer_call *call, struct error *err)
{
    const struct layer_request *request = &call->request;
    struct head_change change = {request->volume, request->op != LAYER_REBASE, request->layer,
                                 .rollback = request->offset};
    return member_replace_head(call->served, &change, request->op == LAYER_PREPARE, err);
}

/* To start from the head's bytes, it freezes them under an id that nothing names. */
static int answer_begin(struct layer_call *call, struct error *err)
{
    const struct layer_request *request = &call->request;
    struct head_change cut = {request->volume, true, .snapshot = id_random()};
    bool is_on_head = request->flags & LAYER_ON_HEAD;
    enum beginning beginning = BEGAN_AFRESH;
    if (layers_resume_draft(call->layers, &request->volume, &request->layer, &beginning, err))
        return err->code;
    if (beginning == BEGAN_AFRESH &&
        (quota_check_room(call->pool, err) ||
         (is_on_head && member_replace_head(call->served, &cut, false, err)) ||
         layers_begin_draft(call->layers, &request->volume, &request->layer,
                            is_on_head ? &cut.snapshot : &request->other, err)))
        return err->code;
    call->reply[call->reply_size++] = (uint8_t)beginning;
    return 0;
}

static int decode_blocks(struct layer_call *call, struct decoded_batch *batch, struct error *err)
{
    if (decode_runs(call, batch, err))
        return err->code;
    if ((size_t)(call->end - call->body) != batch->blocks * (EXT_SUM_SIZE + SUM_BLOCK))
        return FAIL(err, EINVAL, "a batch needs a sum and the bytes of each block");
    get_bytes(&call->body, batch->blocks * EXT_SUM_SIZE, batch->sums);
    if (sums_decode(batch->sums, batch->blocks, err))
        return err->code = EINVAL;
    for (size_t i = 0; i < batch->blocks; i++)
        if (batch->sums[i].state != SUM_UNREADABLE &&
            sum_of(call->body + i * SUM_BLOCK, SUM_BLOCK) != batch->sums[i].value)
            return FAIL(err, EBADMSG, "a block was damaged on its way to the server");
    return 0;
}

static int answer_put_or_mend(struct layer_call *call, struct error *err)
{
    bool is_put = call->request.op == LAYER_PUT;
    struct decoded_batch decoded;
    struct layer_view *view;
    uint64_t cost = 0;
    if (decode_blocks(call, &decoded, err) ||
        open_view(call, is_put ? LAYER_OF_DRAFT : 0, &call->request.layer, &view, err))
        return error_nonzero(err->code);
    struct block_batch batch = {decoded.runs, decoded.count, decoded.sums, call->body};
    int rc = is_put ? quota_charge_layer(call->pool, decoded.blocks * SUM_BLOCK, &cost, err) : 0;
    if (!rc)
        rc = (is_put ? view_put : view_mend)(view, &batch, err);
    call->pool->quota.spent += cost;
    view_release(view);
    return rc;
}

static int answer_commit(struct layer_call *call, struct error *err)
{
    return layers_commit_draft(call->layers, &call->request.volume, &call->request.layer,
                               call->request.flags & LAYER_SHARED, err);
}

static int (*const ANSWERS[])(struct layer_call *call, struct error *err) = {
    [LAYER_STATE] = answer_state,       [LAYER_MANIFEST] = answer_manifest,
    [LAYER_USAGE] = answer_usage,       [LAYER_PIN] = answer_pin,
    [LAYER_READERS] = answer_readers,   [LAYER_CHANGES] = answer_changes,
    [LAYER_FETCH] = answer_layer_fetch, [LAYER_PROPOSE] = answer_propose,
    [LAYER_SETTLE] = answer_settle,     [LAYER_PREPARE] = answer_new_head,
    [LAYER_CUT] = answer_new_head,      [LAYER_REBASE] = answer_new_head,
    [LAYER_BEGIN] = answer_begin,       [LAYER_PUT] = answer_put_or_mend,
    [LAYER_COMMIT] = answer_commit,     [LAYER_MEND] = answer_put_or_mend,
};

static int check_right(const struct connection *connection, struct layer_call *call,
                       const char *identity, struct error *err)
{
    bool is_change = call->request.op >= LAYER_PROPOSE;
    if (call->served) {
        call->request.volume = ((const struct entry *)call->served->owner)->volume;
        return is_change && connection->right < RIGHT_WRITE
                   ? FAIL(err, EROFS, "this key may only read the volume")
                   : 0;
    }
    if (is_change)
        return FAIL(err, EPERM, "a change of snapshots needs the volume's claim");
    pthread_mutex_lock(&call->pool->lock);
    const struct entry *entry = catalog_find(call->pool, &call->request.volume);
    int rc = catalog_check_right(call->pool, identity, entry ? entry->record.name : NULL,
                                 RIGHT_READ, err);
    pthread_mutex_unlock(&call->pool->lock);
    return rc;
}

int answer_layer(struct connection *connection, struct visitor *visitor, const char *identity,
                 uint8_t *buffer, size_t *size, struct error *err)
{
    struct pool *pool = pool_of(connection);
    struct layer_call call = {.pool = pool,
                              .layers = pool->layers,
                              .served = connection->served,
                              .visitor = visitor,
                              .body = buffer + LAYER_START_SIZE,
                              .end = buffer + *size,
                              .reply = buffer};
    if (layer_request_decode(buffer, *size, &call.request, err))
        return err->code;
    if (call.request.op >= COUNT_OF(ANSWERS) || !ANSWERS[call.request.op])
        return FAIL(err, ENOTSUP, "LAYER operation %u is unknown to this release", call.request.op);
    int rc = check_right(connection, &call, identity, err);
    if (!rc)
        rc = ANSWERS[call.request.op](&call, err);
    *size = call.reply_size;
    return rc;
}
