#include "export/cut.h"

#include "cache/cache.h"
#include "mirror/snapshots.h"

enum { RETRY_MS = 100, PATIENCE_MS = 30000 };

struct taking {
    struct stack *stack;
    struct take *take;
};

static int find_mirror(struct stack *stack, struct mirror **mirror, struct error *err)
{
    struct array *array;
    if (stack_changeable_array(stack, &array, err))
        return error_nonzero(err->code);
    if (id_is_none(&stack->options->target.volume))
        return FAIL(err, EINVAL, "only a pool's volume has lasting snapshots");
    array_wake(array); /* A resting volume would notice a dead server late. */
    *mirror = array_volume_mirror(array);
    return 0;
}

static int resume(void *context, struct error *err)
{
    const struct taking *taking = context;
    const struct take *take = taking->take;
    if (taking->stack->cache)
        cache_pause_write_back(taking->stack->cache, false);
    return take->was_frozen ? take->freezer.thaw(take->freezer.context, err) : 0;
}

/* Dirty lines go down in any order, so none may be left or made until the cut. The first flush does
 * the slow part while the filesystem still runs. */
static int quiesce(void *context, struct error *err)
{
    const struct taking *taking = context;
    struct stack *stack = taking->stack;
    struct take *take = taking->take;
    struct error ignored;
    take->was_frozen = false;
    if (stack->cache)
        cache_pause_write_back(stack->cache, true);
    int rc = block_submit(stack->device.top, &INTERNAL_FLUSH, err);
    if (!rc && take->freezer.freeze &&
        take->freezer.freeze(take->freezer.context, &take->was_frozen, err)) {
        take->was_frozen = false;
        rc = FAIL(err, EIO, "%s; --no-freeze does without", err->text);
    }
    if (rc)
        resume(context, &ignored);
    return rc;
}

/* Making the copies equal after a crash may take long, and the caller sees that it is under way. */
int stack_take_snapshot(struct stack *stack, struct take *take, struct error *err)
{
    struct cut cut = {take->snapshot, quiesce, resume, &(struct taking){stack, take}};
    struct mirror *mirror;
    struct mirror_report report;
    uint64_t least_left = UINT64_MAX;
    for (int64_t deadline = 0;; sleep_ms(RETRY_MS)) {
        int rc = find_mirror(stack, &mirror, err);
        if (rc || (rc = mirror_take_snapshot(mirror, &cut, err)) != EAGAIN) {
            take->snapshot = cut.snapshot;
            return rc;
        }
        mirror_report(mirror, &report);
        if (report.resync_left < least_left)
            deadline = now_ms() + PATIENCE_MS;
        least_left = min_u64(least_left, report.resync_left);
        if (now_ms() >= deadline || (take->go_on_waiting && !take->go_on_waiting(take->context)))
            return rc;
    }
}

int stack_delete_snapshot(struct stack *stack, const struct id *snapshot, bool only_if_temporary,
                          struct error *err)
{
    struct mirror *mirror;
    return find_mirror(stack, &mirror, err)
               ? error_nonzero(err->code)
               : mirror_delete_snapshot(mirror, snapshot, only_if_temporary, err);
}
