/* An array's life as a block. */
#include "array/internal.h"
#include "util/numbers.h"

#include <stdlib.h>

static int array_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct array *array = (struct array *)block;
    const struct view *view = array->view;
    if (!array->is_in_demand) {
        array->is_in_demand = true;
        if (array->writer->is_resting)
            routine_wake(&array->worker);
    }
    return block_submit(request->op == BLOCK_FLUSH ? view->row : view->whole, request, err);
}

static unsigned array_traits(struct block *block)
{
    return block_traits(((struct array *)block)->view->row);
}

static int64_t array_trusted_until(struct block *block)
{
    struct array *array = (struct array *)block;
    int64_t least = INT64_MAX;
    for (size_t i = 0; i < array->mirror_count; i++) {
        int64_t trusted_until = block_trusted_until(mirror_block(array->mirrors[i]));
        least = trusted_until < least ? trusted_until : least;
    }
    return least;
}

static void array_close(struct block *block)
{
    struct array *array = (struct array *)block;
    bool was_started = array->worker.running;
    routine_stop(&array->monitor);
    routine_stop(&array->spare_checker); /* After the monitor, which starts it. */
    routine_stop(&array->worker);
    for (size_t i = 0; was_started && i < array->mirror_count; i++)
        mirror_finish(array->mirrors[i]);
    /* A connector asks its mirror about a member that returns, and the mirror looks at the other
     * remotes. So every connector ends before any remote or mirror is freed. */
    for (size_t i = 0; i < MAX_JBODS; i++)
        if (array->members[i].remote)
            remote_retire(array->members[i].remote);
    for (size_t i = 0; i < MAX_JBODS; i++)
        block_close(array->members[i].remote);
    view_close(array->view);
    for (size_t i = 0; i < MAX_MEMBERS && array->mirrors[i]; i++)
        block_close(mirror_block(array->mirrors[i]));
    free(array);
}

int array_new(const struct array_options *options, struct array **out, struct error *err)
{
    static const struct block_ops OPS = {.submit = array_submit,
                                         .traits = array_traits,
                                         .close = array_close,
                                         .trusted_until = array_trusted_until};
    struct array *array = calloc(1, sizeof *array);
    if (!array)
        return FAIL_MEMORY(err);
    array->block.ops = &OPS;
    array->options = *options;
    array->writer = options->remote.writer;
    routine_init(&array->monitor, array_monitor, array);
    routine_init(&array->spare_checker, spares_check, array);
    routine_init(&array->worker, array_work, array);
    pthread_mutex_init(&array->admin, NULL);
    pthread_mutex_init(&array->lock, NULL);
    *out = array;
    return 0;
}

int array_open_mirror(struct array *array, const struct label *label, struct mirror **mirror,
                      struct error *err)
{
    struct mirror_options options = {array->options.remote.reconnect_ms, array->options.workers,
                                     array->writer, array->options.damage};
    return mirror_open(label, &options, mirror, err);
}

int array_open_view(struct array *array, size_t count, struct view **view, struct error *err)
{
    struct block *parts[MAX_MEMBERS];
    uint64_t bases[MAX_MEMBERS], smallest = UINT64_MAX;
    struct label label = {0};
    for (size_t i = count; i--;) {
        mirror_label(array->mirrors[i], &label);
        parts[i] = mirror_block(array->mirrors[i]);
        bases[i] = label.has_growth ? label.growth.base_size : label.data_size;
        smallest = min_u64(smallest, bases[i]);
    }
    /* A growth that was abandoned may have left some parts of a stripe larger. */
    for (size_t i = 0; array->shape.chunk && i < count; i++)
        bases[i] = smallest;
    return view_open(parts, bases, count, array->shape.chunk, &label.growth, array->options.workers,
                     view, err);
}

int array_start(struct array *array, struct error *err)
{
    if (array->shape.is_volume)
        array->writer->wake = &array->worker;
    for (size_t i = 0; i < MAX_JBODS; i++)
        if (array->members[i].remote && remote_start(array->members[i].remote, err))
            return err->code;
    int rc = routine_start(&array->worker, err);
    return rc ? rc : routine_start(&array->monitor, err);
}

struct block *array_block(struct array *array)
{
    return &array->block;
}

void array_shed(struct array *array)
{
    for (size_t i = 0; i < array->mirror_count; i++)
        mirror_flush_if_written(array->mirrors[i]);
    pthread_mutex_lock(&array->lock);
    for (struct member *member = array->members; member < array->members + MAX_JBODS; member++)
        if (member->used && member->remote)
            remote_shed(member->remote);
    pthread_mutex_unlock(&array->lock);
}

struct mirror *array_volume_mirror(struct array *array)
{
    assert(array->shape.is_volume);
    return array->mirrors[0];
}

void array_wake(struct array *array)
{
    array->is_in_demand = true;
    routine_wake(&array->worker);
}
