/* What an operator can ask of a running stack, raw or not. */
#include "cache/cache.h"
#include "export/convert.h"
#include "export/stack.h"
#include "util/parse.h"

#include <inttypes.h>

static int check_may_change(struct stack *stack, struct error *err)
{
    if (stack->writer.read_only)
        return FAIL(err, EROFS, "nbdkit was started with -r, so it changes nothing");
    return writer_check(&stack->writer, err);
}

static int need_array(struct stack *stack, struct error *err)
{
    int rc = check_may_change(stack, err);
    if (!rc && !stack_array(stack))
        rc = FAIL(err, EINVAL, "the export is one raw JBOD, not an array; 'add' makes it a mirror");
    return rc;
}

int stack_add(struct stack *stack, const struct address *address, bool force, struct error *err)
{
    if (check_may_change(stack, err))
        return err->code;
    pthread_mutex_lock(&stack->reshaping);
    struct array *array = stack_array(stack);
    int rc = array ? array_add(array, address, force, err)
                   : convert_to_mirror(stack->raw, address, force, err);
    pthread_mutex_unlock(&stack->reshaping);
    return rc;
}

int stack_replace(struct stack *stack, const struct address *old, const struct address *address,
                  bool force, bool *has_moved, struct error *err)
{
    if (check_may_change(stack, err))
        return err->code;
    pthread_mutex_lock(&stack->reshaping);
    struct array *array = stack_array(stack);
    *has_moved = !array;
    int rc = array ? array_replace(array, old, address, force, has_moved, err)
                   : raw_move(stack->raw, old, address, err);
    pthread_mutex_unlock(&stack->reshaping);
    return rc;
}

int stack_fail(struct stack *stack, const struct address *address, struct error *err)
{
    return need_array(stack, err) ? err->code : array_fail(stack_array(stack), address, err);
}

int stack_remove(struct stack *stack, const struct address *address, struct error *err)
{
    return need_array(stack, err) ? err->code : array_remove(stack_array(stack), address, err);
}

static void record_scrub(struct stack *stack, bool is_complete, const struct scrub_totals *totals)
{
    last_scrub_note(&stack->last_scrub, is_complete, totals);
    struct array *array = stack_array(stack);
    if (array)
        array_store_scrub(array);
    else
        raw_store_scrub(stack->raw);
}

int stack_scrub(struct stack *stack, const struct scrub_request *request,
                struct scrub_totals *totals, struct error *err)
{
    *totals = (struct scrub_totals){0};
    if (request->repair && check_may_change(stack, err))
        return err->code;
    if (atomic_exchange(&stack->is_scrubbing, true))
        return FAIL(err, EBUSY, "a scrub is already running");
    struct array *array = stack_array(stack);
    int rc = array ? array_scrub(array, request, totals, err)
                   : raw_scrub(stack->raw, request, totals, err);
    if (totals->repaired && stack->cache) /* It may hold what a repair has shown to be wrong. */
        lines_drop(cache_lines(stack->cache), 0, UINT64_MAX, LINE_CLEAN);
    if (totals->mismatched || totals->unreadable)
        log_line(stack->options->log,
                 "scrub: %" PRIu64 " bytes differ, %" PRIu64 " repaired, %" PRIu64 " unreadable",
                 totals->mismatched, totals->repaired, totals->unreadable);
    if (!rc || totals->checked || scrub_left_damage(totals))
        record_scrub(stack, !rc, totals);
    stack->is_scrubbing = false;
    return rc;
}

/* From the bottom up, so that no layer is ever larger than the one beneath it. */
static int follow_growth(struct stack *stack, struct error *err)
{
    struct array *array = stack_array(stack);
    if (array)
        stack->storage->size = array_block(array)->size;
    if (stack->cache && cache_grow(stack->cache, err))
        return err->code;
    stack->device.top->size = stack->storage->size;
    log_line(stack->options->log, "the export has grown to %s",
             size_format(stack->storage->size).text);
    return 0;
}

static int grow_storage(struct stack *stack, const struct address_list *newcomers, uint64_t size,
                        bool force, struct error *err)
{
    struct array *array = stack_array(stack);
    if (array)
        return array_grow(array, newcomers, size, force, err);
    if (newcomers->count)
        return FAIL(err, EINVAL, "only a linear array takes more parts; this is one raw JBOD: %s",
                    raw_growth_advice(stack->raw));
    return raw_grow(stack->raw, size, err);
}

int stack_grow(struct stack *stack, const struct address_list *newcomers, uint64_t size, bool force,
               struct error *err)
{
    if (check_may_change(stack, err))
        return err->code;
    pthread_mutex_lock(&stack->reshaping);
    int rc = grow_storage(stack, newcomers, size, force, err);
    if (!rc || (rc == EALREADY && stack->device.top->size < stack->storage->size))
        rc = follow_growth(stack, err);
    pthread_mutex_unlock(&stack->reshaping);
    return rc;
}

int stack_changeable_array(struct stack *stack, struct array **array, struct error *err)
{
    *array = stack_array(stack);
    return need_array(stack, err);
}
