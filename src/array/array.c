/* An array's life as a block, and its address lists. */
#include "array/internal.h"
#include "transport/tcp.h"

#include <stdlib.h>

int address_list_add(struct address_list *list, const char *text, struct error *err)
{
    if (list->count == MAX_MEMBERS)
        return FAIL(err, EINVAL, "an array has at most %d members", MAX_MEMBERS);
    int rc = address_parse(text, &list->items[list->count], err);
    list->count += !rc;
    return rc;
}

static const struct address *nth_address(const struct address_list *first,
                                         const struct address_list *second, size_t n)
{
    return n < first->count ? &first->items[n] : &second->items[n - first->count];
}

int address_list_check(const struct address_list *first, const struct address_list *second,
                       struct error *err)
{
    size_t count = first->count + (second ? second->count : 0);
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < i; j++) {
            const struct address *a = nth_address(first, second, i),
                                 *b = nth_address(first, second, j);
            if (tcp_same_endpoint(a, b))
                return FAIL(err, EINVAL, "%s is a duplicate of %s; list each JBOD once", a->text,
                            b->text);
        }
    }
    return 0;
}

/* A member that lost writes must refuse reads until it is dropped or the user hears of it. So a
 * flush is internal at first, and counts as the report only once it is known to fail. */
static int array_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct block *spread = ((struct array *)block)->spread;
    if (request->op != BLOCK_FLUSH)
        return block_submit(spread, request, err);
    struct error ignored;
    int rc = block_submit(spread, &INTERNAL_FLUSH, err);
    if (rc && !block_is_unreachable(rc))
        block_submit(spread, request, &ignored);
    return rc;
}

static unsigned array_traits(struct block *block)
{
    struct block *spread = ((struct array *)block)->spread;
    return spread->ops->traits(spread);
}

static void array_close(struct block *block)
{
    struct array *array = (struct array *)block;
    bool was_started = array->worker.running;
    routine_stop(&array->monitor);
    routine_stop(&array->worker);
    block_close(array->spread);
    for (size_t i = 0; i < MAX_MEMBERS && array->mirrors[i]; i++) {
        if (was_started)
            mirror_settle(array->mirrors[i]);
        block_close(mirror_block(array->mirrors[i]));
    }
    for (size_t i = 0; i < MAX_JBODS; i++)
        block_close(array->members[i].remote);
    free(array);
}

int array_new(const struct array_options *options, struct array **out, struct error *err)
{
    static const struct block_ops OPS = {
        .submit = array_submit, .traits = array_traits, .close = array_close};
    struct array *array = calloc(1, sizeof *array);
    if (!array)
        return FAIL_MEMORY(err);
    array->block.ops = &OPS;
    array->options = *options;
    array->options.remote.backlog_size /= options->servers->count;
    array->options.remote.changes = &array->member_changes;
    routine_init(&array->monitor, array_monitor, array);
    routine_init(&array->worker, array_work, array);
    pthread_mutex_init(&array->admin, NULL);
    pthread_mutex_init(&array->lock, NULL);
    *out = array;
    return 0;
}

int array_start(struct array *array, struct error *err)
{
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
