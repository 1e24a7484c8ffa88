#include "wire/layer.h"

#include "util/bytes.h"
#include "util/numbers.h"

#include <assert.h>
#include <stdlib.h>

void layer_request_encode(const struct layer_request *request, uint8_t out[LAYER_START_SIZE])
{
    put_number(&out, 2, request->op);
    put_number(&out, 2, request->flags);
    put_bytes(&out, ID_SIZE, &request->volume);
    put_bytes(&out, ID_SIZE, &request->layer);
    put_bytes(&out, ID_SIZE, &request->other);
    put_number(&out, 8, request->offset);
    put_number(&out, 8, request->end);
}

int layer_request_decode(const uint8_t *in, size_t size, struct layer_request *request,
                         struct error *err)
{
    if (size < LAYER_START_SIZE)
        return FAIL(err, EINVAL, "a LAYER request has at least %d bytes", LAYER_START_SIZE);
    request->op = (unsigned)get_number(&in, 2);
    request->flags = (unsigned)get_number(&in, 2);
    get_bytes(&in, ID_SIZE, &request->volume);
    get_bytes(&in, ID_SIZE, &request->layer);
    get_bytes(&in, ID_SIZE, &request->other);
    request->offset = get_number(&in, 8);
    request->end = get_number(&in, 8);
    if (request->flags >= 2 * LAYER_TOP_ONLY)
        return FAIL(err, ENOTSUP, "the flags %#x are unknown to this release", request->flags);
    return 0;
}

void runs_encode(const struct run *runs, size_t count, uint8_t **cursor)
{
    put_number(cursor, 4, count);
    for (size_t i = 0; i < count; i++) {
        put_number(cursor, 8, runs[i].offset);
        put_number(cursor, 8, runs[i].length);
        put_number(cursor, 1, runs[i].is_zero);
    }
}

int runs_decode(const uint8_t **cursor, const uint8_t *end, size_t most, struct run *runs,
                size_t *count, struct error *err)
{
    *count = end - *cursor < 4 ? SIZE_MAX : get_number(cursor, 4);
    if (*count > most || *count * RUN_SIZE > (size_t)(end - *cursor))
        return FAIL(err, EINVAL, "a list of ranges is too long, or cut short");
    uint64_t reached = 0;
    for (struct run *run = runs; run < runs + *count; run++) {
        run->offset = get_number(cursor, 8);
        run->length = get_number(cursor, 8);
        run->is_zero = get_number(cursor, 1);
        if (!run->length || (run->offset | run->length) % VOLUME_BLOCK || run->offset < reached ||
            !range_fits(run->offset, run->length, MAX_VOLUME_SIZE))
            return FAIL(err, EINVAL, "ranges must be in order, and have whole blocks of a volume");
        reached = run->offset + run->length;
    }
    return 0;
}

uint64_t runs_count_blocks(const struct run *runs, size_t count)
{
    uint64_t blocks = 0;
    for (size_t i = 0; i < count; i++)
        blocks += runs[i].is_zero ? 0 : runs[i].length / VOLUME_BLOCK;
    return blocks;
}

bool runs_append(struct run *runs, size_t *count, size_t most, struct run run)
{
    assert(runs);
    struct run *last = *count ? &runs[*count - 1] : NULL;
    if (last && last->is_zero == run.is_zero && last->offset + last->length == run.offset)
        last->length += run.length;
    else if (*count < most)
        runs[(*count)++] = run;
    else
        return false;
    return true;
}

size_t copy_layers_encode(const struct copy_layers *layers, uint8_t *out)
{
    uint8_t *at = out;
    put_bytes(&at, ID_SIZE, &layers->settled);
    put_bytes(&at, ID_SIZE, &layers->proposed);
    put_bytes(&at, ID_SIZE, &layers->base);
    put_number(&at, 8, layers->rollback);
    put_number(&at, 1, layers->is_broken);
    for (size_t i = 0; i < layers->count; i++) {
        put_bytes(&at, ID_SIZE, &layers->anchors[i].id);
        put_bytes(&at, ID_SIZE, &layers->anchors[i].parent);
        put_number(&at, 1, layers->anchors[i].is_shared);
    }
    return (size_t)(at - out);
}

int copy_layers_decode(const uint8_t *in, size_t size, struct copy_layers *layers,
                       struct error *err)
{
    *layers = (struct copy_layers){0};
    if (size < STATE_START_SIZE || (size - STATE_START_SIZE) % ANCHOR_SIZE)
        return FAIL(err, EPROTO, "a list of layers has the impossible length %zu", size);
    get_bytes(&in, ID_SIZE, &layers->settled);
    get_bytes(&in, ID_SIZE, &layers->proposed);
    get_bytes(&in, ID_SIZE, &layers->base);
    layers->rollback = get_number(&in, 8);
    layers->is_broken = get_number(&in, 1);
    size_t count = (size - STATE_START_SIZE) / ANCHOR_SIZE;
    if (!(layers->anchors = calloc(count + 1, sizeof *layers->anchors)))
        return FAIL_MEMORY(err);
    for (; layers->count < count; layers->count++) {
        struct anchor *anchor = &layers->anchors[layers->count];
        get_bytes(&in, ID_SIZE, &anchor->id);
        get_bytes(&in, ID_SIZE, &anchor->parent);
        anchor->is_shared = get_number(&in, 1);
    }
    return 0;
}

const struct anchor *copy_layers_find(const struct copy_layers *layers, const struct id *id)
{
    for (size_t i = 0; i < layers->count; i++)
        if (id_equal(&layers->anchors[i].id, id))
            return &layers->anchors[i];
    return NULL;
}
