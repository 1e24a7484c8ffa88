#include "store/row.h"

#include "block/spread.h"
#include "wire/extension.h"

#include <pthread.h>
#include <stdlib.h>

struct place {
    struct block *disk;
    uint64_t start;
    _Atomic uint64_t changes, flushed; /* The second is how many of the first are durable. */
};

struct row {
    struct block block;
    struct block *spread;
    struct workers *workers;
    size_t count;
    struct place places[];
};

struct flush {
    struct place *due[EXT_MAX_DISKS];
    pthread_mutex_t lock;
    struct error *err;
    int rc;
};

static void flush_place(void *context, size_t index)
{
    struct flush *flush = context;
    struct place *place = flush->due[index];
    uint64_t changes = place->changes;
    struct error err;
    if (!block_flush(place->disk, &err)) {
        place->flushed = changes; /* If that lowers it, the cost is one flush of a clean disk. */
        return;
    }
    pthread_mutex_lock(&flush->lock);
    flush->rc = err.code;
    *flush->err = err;
    pthread_mutex_unlock(&flush->lock);
}

static int flush_row(struct row *row, struct error *err)
{
    struct flush flush = {.lock = PTHREAD_MUTEX_INITIALIZER, .err = err};
    size_t count = 0;
    for (struct place *place = row->places; place < row->places + row->count; place++)
        if (place->flushed != place->changes)
            flush.due[count++] = place;
    workers_run(row->workers, count, flush_place, &flush);
    return flush.rc;
}

static int row_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct row *row = (struct row *)block;
    if (request->op == BLOCK_FLUSH)
        return flush_row(row, err);
    int rc = block_submit(row->spread, request, err);
    for (size_t i = 0; block_op_changes(request->op) && i < row->count; i++) {
        struct place *place = &row->places[i];
        if (place->start >= request->offset + request->length)
            break;
        if (place->start + place->disk->size > request->offset)
            place->changes++;
    }
    return rc;
}

static unsigned row_traits(struct block *block)
{
    return block_traits(((struct row *)block)->spread);
}

static void row_close(struct block *block)
{
    block_close(((struct row *)block)->spread);
    free(block);
}

int row_open(struct block *const *disks, size_t count, struct workers *workers, struct block **out,
             struct error *err)
{
    static const struct block_ops OPS = {
        .submit = row_submit, .traits = row_traits, .close = row_close};
    struct row *row = malloc(sizeof *row + count * sizeof *row->places);
    if (!row)
        return FAIL_MEMORY(err);
    *row = (struct row){.block.ops = &OPS, .workers = workers, .count = count};
    if (spread_open(disks, count, 0, NULL, &row->spread, err)) {
        free(row);
        return error_nonzero(err->code);
    }
    for (size_t i = 0; i < count; i++) {
        /* A killed server may have left unsynced writes. */
        row->places[i] = (struct place){.disk = disks[i], .start = row->block.size, .changes = 1};
        row->block.size += disks[i]->size;
    }
    *out = &row->block;
    return 0;
}
