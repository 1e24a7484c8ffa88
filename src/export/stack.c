#include "export/stack.h"

#include "cache/cache.h"
#include "util/numbers.h"

#include <inttypes.h>
#include <stdlib.h>

enum {
    SMALL_DEVICE = 32 * MIB,
    SMALL_CACHE = 64 * KIB,
    MAX_DIRTY = GIB, /* A flush must fit in the kernel's 30 seconds on a gigabit link. */
};

/* The predecessor knows what was added and replaced since the parameters were written. */
static void list_inherited(const struct handover *handover, struct address_list *servers,
                           struct address_list *spares)
{
    for (const struct handover_slot *slot = handover->slots;
         slot < handover->slots + HANDOVER_SLOTS; slot++) {
        struct address_list *list = slot->spare ? spares : servers;
        if (slot->used && list->count < MAX_MEMBERS)
            list->items[list->count++] = slot->address;
    }
}

static int open_storage(struct stack *stack, struct error *err)
{
    static const struct address_list NONE;
    const struct stack_options *given = stack->options;
    struct address_list servers = {0}, spares = {0};
    struct array_options options = {.remote = {given->target, given->reconnect_ms, &stack->writer},
                                    .servers = &given->servers,
                                    .spares = &given->spares,
                                    .sources = &given->sources,
                                    .salvages = &given->salvages,
                                    .resync_rate = given->resync_rate,
                                    .damage = &stack->damage,
                                    .last_scrub = &stack->last_scrub,
                                    .degraded = given->degraded,
                                    .workers = stack->workers};
    bool may_be_raw = given->servers.count == 1 && !given->spares.count && !given->salvages.count &&
                      id_is_none(&given->target.volume);
    if (stack->writer
            .is_resuming) { /* degraded=, source= and salvage= applied to the first start only. */
        list_inherited(given->handover, &servers, &spares);
        options.servers = &servers;
        options.spares = &spares;
        options.sources = options.salvages = &NONE;
        options.degraded = false;
        may_be_raw = id_is_none(&given->handover->array);
    }
    int rc = may_be_raw ? raw_open(&options, &stack->raw, err) : 0;
    if (!rc && !stack->raw)
        rc = array_assemble(&options, &stack->array, err);
    for (size_t i = 0; !rc && i < given->expected.count; i++)
        array_expect(stack->array, &given->expected.items[i]);
    if (!rc)
        stack->storage = stack->raw ? &stack->raw->block : array_block(stack->array);
    stack->writer.is_resuming = false;
    return rc;
}

static int open_cache(struct stack *stack, struct error *err)
{
    uint64_t size = stack->options->cache_size, device_size = stack->storage->size;
    bool classic = !block_has(stack->storage, BLOCK_BYTEWISE) && device_size <= SMALL_DEVICE;
    uint32_t line_size = classic || size < SMALL_CACHE ? CLASSIC_BLOCK_SIZE : CACHE_MAX_LINE;
    /* Twice the device, so that even an unevenly filled shard holds all of its share. */
    uint64_t lines = size / line_size, useful = 2 * divide_up(device_size, line_size);
    struct cache_options options = {.capacity = min_u64(lines, useful),
                                    .line_size = line_size,
                                    .policy = CACHE_SEGMENTED,
                                    .workers = stack->workers,
                                    .log = stack->options->log};
    if (stack->options->handover)
        options.dirty_count = &stack->options->handover->dirty_lines;
    /* A writer that has lost its majority must acknowledge nothing. */
    options.needs_trust = !id_is_none(&stack->options->target.volume);
    if (stack->options->write_back)
        options.dirty_limit = min_u64(lines - lines / 8, MAX_DIRTY / line_size);
    return cache_open(stack->storage, &options, &stack->cache, err);
}

/* In place of an array's id, the handover file has the snapshot's. */
static void adopt_snapshot(struct stack *stack)
{
    stack->storage = stack->snapshot.block;
    stack->writer.is_resuming = false;
    if (stack->options->handover)
        stack->options->handover->array = stack->snapshot.entry.id;
}

static int build(struct stack *stack, const struct stack_options *options, struct stack **out,
                 struct error *err)
{
    stack->options = options;
    stack->writer =
        (struct writer){.name = random_token(),
                        .read_only = options->read_only,
                        .is_filling = options->is_filling,
                        /* A volume's uncached reads rely on the trust period too. */
                        .caches = options->cache_size || !id_is_none(&options->target.volume),
                        .retain_size = options->retain_size,
                        .log = options->log,
                        .event = options->event,
                        .handover = options->handover};
    stack->damage.writer = stack->device.writer = &stack->writer;
    pthread_mutex_init(&stack->reshaping, NULL);
    last_scrub_init(&stack->last_scrub);
    idler_init(&stack->idler);
    stack->workers = workers_new();
    int rc = stack->workers ? 0 : FAIL_MEMORY(err);
    if (!rc && options->handover)
        rc = handover_inherit(options->handover, &stack->writer.is_resuming, err);
    if (!rc && stack->snapshot.block)
        adopt_snapshot(stack);
    else if (!rc)
        rc = open_storage(stack, err);
    if (!rc && options->cache_size)
        rc = open_cache(stack, err);
    if (rc) {
        stack_close(stack);
        return rc;
    }
    stack->device.top = stack->cache ? stack->cache : stack->storage;
    workers_rest(stack->workers);
    *out = stack;
    return 0;
}

int stack_open(const struct stack_options *options, struct stack **out, struct error *err)
{
    struct stack *stack = calloc(1, sizeof *stack);
    return stack ? build(stack, options, out, err) : FAIL_MEMORY(err);
}

int stack_open_snapshot(const struct stack_options *options,
                        const struct lasting_snapshot *snapshot, struct stack **out,
                        struct error *err)
{
    assert(options->read_only && !options->write_back);
    struct stack *stack = calloc(1, sizeof *stack);
    if (!stack) {
        snapshot->close(snapshot->context);
        return FAIL_MEMORY(err);
    }
    stack->snapshot = *snapshot;
    return build(stack, options, out, err);
}

static int start_storage(struct stack *stack, struct error *err)
{
    if (stack->snapshot.block)
        return stack->snapshot.start(stack->snapshot.context, err);
    return stack->raw ? remote_start(stack->raw->remote, err) : array_start(stack->array, err);
}

int stack_start(struct stack *stack, struct error *err)
{
    if (stack->options->handover)
        stack->options->handover->has_served = true;
    int rc = start_storage(stack, err);
    if (!rc && !id_is_none(&stack->options->target.volume))
        rc = idler_start(&stack->idler, &stack->device, stack->array, stack->cache, err);
    return !rc && stack->cache ? cache_start(stack->cache, err) : rc;
}

static bool has_changed(const struct stack *stack)
{
    const struct op_counts *counts = stack->device.counts;
    return counts[BLOCK_WRITE].bytes || counts[BLOCK_ZERO].bytes || counts[BLOCK_TRIM].bytes;
}

void stack_finish(struct stack *stack)
{
    struct error err, ignored;
    if (!has_changed(stack) || !block_submit(stack->device.top, &INTERNAL_FLUSH, &err))
        return;
    uint64_t unwritten = stack->cache ? cache_dirty_bytes(stack->cache) : 0;
    if (unwritten) {
        block_submit(stack->storage, &INTERNAL_FLUSH,
                     &ignored); /* For the part that was written. */
        log_line(stack->options->log,
                 "%" PRIu64 " bytes of write-back data are unwritten at shutdown and are lost: %s",
                 unwritten, err.text);
    } else {
        log_line(stack->options->log, "the flush at shutdown failed: %s", err.text);
    }
}

void stack_close(struct stack *stack)
{
    if (!stack)
        return;
    routine_stop(&stack->idler.routine);
    if (stack->snapshot.block) /* The cache waits for what it reads ahead. */
        *stack->snapshot.stopping = true;
    block_close(stack->cache);
    if (stack->snapshot.block)
        stack->snapshot.close(stack->snapshot.context);
    else
        block_close(stack->storage);
    workers_free(stack->workers);
    free(stack);
}

int stack_prefetch(struct stack *stack, uint64_t offset, uint64_t length, struct error *err)
{
    if (!range_fits(offset, length, stack->device.top->size))
        return FAIL(err, EINVAL, "the request passes the end of the device");
    return stack->cache ? cache_prefetch(stack->cache, offset, length, err) : 0;
}

struct array *stack_array(struct stack *stack)
{
    return stack->raw ? stack->raw->array : stack->array;
}

void stack_report(struct stack *stack, struct array_report *report, struct scrub_record *scrub)
{
    struct array *array = stack_array(stack);
    if (array)
        array_report(array, report);
    else if (stack->snapshot.block)
        stack->snapshot.report(stack->snapshot.context, report);
    else
        raw_report(stack->raw, report);
    *scrub = last_scrub_get(&stack->last_scrub);
}
