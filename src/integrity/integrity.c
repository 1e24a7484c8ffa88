/* Opens the layer, and hands each request to the file that deals with it. */
#include "integrity/internal.h"
#include "util/id.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* Answers BLOCK_SUMS. Sums that it adopts are durable when it returns. */
static int give_sums(struct integrity *layer, const struct block_request *request, uint64_t first,
                     uint64_t end, struct error *err)
{
    struct block_sum *sums = request->inspection.sums;
    bool adopt = request->inspection.adopt && layer->writable, adopted = false;
    if (adopt && layer->known_pages * PAGE_BLOCKS < end &&
        coverage_extend(layer, first, end, false, err))
        return err->code;
    for (uint64_t block = first, count; block < end; block += count) {
        count = group_share(block, end);
        if (verify_sums(layer, block, count, request->inspection.verify, adopt,
                        sums + (block - first), err))
            return err->code;
    }
    for (uint64_t i = 0; adopt && i < end - first; i++)
        adopted |= sums[i].state == SUM_COMPUTED;
    if (!adopted)
        return 0;
    for (size_t i = 0; i < layer->options.disk_count; i++)
        layer->disks[i].gains++;
    sentinel_choose_missing(layer);
    return block_flush(layer->table, err);
}

/* Answers BLOCK_EXTENT, and adopts the whole blocks of a hole if it is asked to. */
static int give_extent(struct integrity *layer, const struct block_request *request,
                       struct error *err)
{
    if (query_extent(layer, request, err))
        return err->code;
    const struct block_extent *extent = request->inspection.extent;
    uint64_t first = divide_up(request->offset, SUM_BLOCK), stop = request->offset + extent->length;
    uint64_t end = stop == layer->block.size ? layer->blocks : stop / SUM_BLOCK;
    return request->inspection.adopt && layer->writable && extent->hole && first < end
               ? coverage_extend(layer, first, end, true, err)
               : 0;
}

static int change_or_flush(struct integrity *layer, const struct block_request *request,
                           struct error *err)
{
    bool is_flush = request->op == BLOCK_FLUSH;
    if (!layer->table && request->op == BLOCK_SPOIL)
        return FAIL(err, ENOTSUP, "the JBOD keeps no checksums, so it cannot mark a block as lost");
    if (!layer->table)
        return block_submit(layer->data, request, err);
    if (!layer->writable)
        return is_flush ? 0 : FAIL(err, EROFS, "the JBOD is read-only");
    int rc = is_flush ? unsettled_flush(layer, err) : change_submit(layer, request, err);
    if (!rc && (is_flush || request->fua))
        sentinel_choose_missing(layer);
    return rc;
}

static int dispatch(struct integrity *layer, const struct block_request *request, struct error *err)
{
    uint64_t stop = request->offset + request->length;
    uint64_t first = request->offset / SUM_BLOCK, end = divide_up(stop, SUM_BLOCK);
    bool on_sums =
        request->op == BLOCK_SUMS || request->op == BLOCK_SPOIL || request->op == BLOCK_DOUBT;
    if (on_sums && (request->offset % SUM_BLOCK || (stop % SUM_BLOCK && stop != layer->block.size)))
        return FAIL(err, EINVAL, "checksums cover whole blocks of %d bytes", SUM_BLOCK);
    switch (request->op) {
    case BLOCK_READ:
        if (!layer->table)
            return block_submit(layer->data, request, err);
        return verify_read(layer, request, err);
    case BLOCK_EXTENT:
        /* Sums say nothing about where space is taken. */
        if (!layer->table || request->inspection.by_allocation)
            return block_submit(layer->data, request, err);
        return give_extent(layer, request, err);
    case BLOCK_SUMS:
        return give_sums(layer, request, first, end, err);
    case BLOCK_DOUBT:
        return query_doubt(layer, first, end, request->inspection.doubt, err);
    case BLOCK_WRITE:
    case BLOCK_ZERO:
    case BLOCK_TRIM:
    case BLOCK_SPOIL:
    case BLOCK_FLUSH:
        return change_or_flush(layer, request, err);
    default:
        return FAIL(err, ENOTSUP, "a store does not know operation %d", (int)request->op);
    }
}

static int integrity_submit(struct block *block, const struct block_request *request,
                            struct error *err)
{
    struct integrity *layer = (struct integrity *)block;
    int rc = dispatch(layer, request, err);
    upkeep_ensure(layer);
    return rc;
}

static unsigned integrity_traits(struct block *block)
{
    struct integrity *layer = (struct integrity *)block;
    return block_traits(layer->data) | BLOCK_GIVES_SUMS | (layer->table ? BLOCK_SUMMED : 0);
}

static void integrity_close(struct block *block)
{
    upkeep_stop((struct integrity *)block);
    free(block);
}

uint64_t integrity_table_size(uint64_t data_size)
{
    return PAGES_START + divide_up(pages_for(data_size), GROUP_PAGES) * GROUP_PAGES * PAGE_BYTES;
}

int integrity_format(struct block *table, uint64_t data_size, bool blank, struct error *err)
{
    struct summary summary = {.size = data_size,
                              .salt = random_token(),
                              .epoch = random_token(),
                              .lists_overwrites = true,
                              .known_pages = blank ? pages_for(data_size) : 0};
    uint8_t slots[PAGES_START];
    for (; summary.sequence < 2; summary.sequence++)
        summary_encode(&summary, slots + summary.sequence * SUMMARY_SIZE);
    if (block_do(table, BLOCK_WRITE, 0, sizeof slots, slots, err))
        return err->code;
    return block_flush(table, err);
}

/* Enlarging a file changes its time of modification, which must not count as an edit. The disk
 * keeps its sums, so a real edit shows as damage. */
static void drop_mtimes_beyond(struct integrity *layer, uint64_t old_size)
{
    for (size_t i = 0; i < layer->options.disk_count; i++)
        if (layer->disks[i].end > old_size)
            layer->summary.disks[i].mtime = 0;
}

/* An operator may edit a disk's file while the server is stopped, and its sums would then call the
 * edit damage. After a crash we cannot tell, because our own writes changed the time. */
static int forget_modified_disks(struct integrity *layer, struct error *err)
{
    const struct integrity_options *options = &layer->options;
    bool has_told = false;
    if (!is_all_zero(&layer->summary.unsettled, sizeof layer->summary.unsettled))
        return 0;
    for (size_t i = 0; layer->table && i < options->disk_count; i++) {
        struct disk_watch *disk = &layer->disks[i];
        uint64_t now = options->disks[i].mtime, then = layer->summary.disks[i].mtime;
        if (!now || !then || now == then)
            continue;
        if (!has_told && options->found_modified(options->context, err))
            return err->code;
        has_told = true;
        log_line(options->log, "disk %s was modified while the server was stopped, so %s",
                 options->disks[i].name,
                 layer->writable ? "its checksums are forgotten; a scrub makes new ones"
                                 : "checksums are ignored while it is read-only");
        disk->sentinel = layer->summary.disks[i].sentinel = 0;
        layer->unsaved = true;
        if (!layer->writable) {
            layer->table = NULL;
            layer->known_pages = 0;
            layer->summary = (struct summary){0};
        } else if (block_flush(layer->data, err) ||
                   coverage_forget(layer, disk->start / SUM_BLOCK, divide_up(disk->end, SUM_BLOCK),
                                   err)) {
            return err->code;
        }
    }
    return 0;
}

static int load_summary(struct integrity *layer, struct error *err)
{
    struct summary *summary = &layer->summary;
    uint8_t slots[PAGES_START];
    if (layer->table->size < integrity_table_size(layer->block.size))
        return FAIL(err, EBADMSG, "it was truncated");
    if (block_do(layer->table, BLOCK_READ, 0, sizeof slots, slots, err) ||
        summary_decode(slots, summary, err))
        return err->code;
    if (summary->size > layer->block.size)
        return FAIL(err, EBADMSG, "it belongs to a larger JBOD");
    if (summary->size < layer->block.size && !layer->writable)
        return FAIL(err, EROFS, "growing was cut short; start once without --read-only");
    layer->salt = summary->salt;
    layer->tick = layer->flushed_tick = summary->fresh_since;
    layer->known_pages = summary->known_pages;
    layer->needs_upkeep = layer->blanked = summary->blanked;
    for (size_t i = 0; i < layer->options.disk_count; i++)
        layer->disks[i].sentinel = summary->disks[i].sentinel;
    char lost_pattern[LOST_PATTERN_SIZE + 1];
    snprintf(lost_pattern, sizeof lost_pattern, "lost block of %016" PRIx64 "\r\n", summary->salt);
    memcpy(layer->lost_pattern, lost_pattern, LOST_PATTERN_SIZE);
    return 0;
}

/* Takes up an existing table, after any of growth, an edit, a crash and a blank disk. */
static int resume(struct integrity *layer, struct error *err)
{
    struct summary *summary = &layer->summary;
    if (load_summary(layer, err))
        return FAIL_WITHIN(err, "%s", layer->options.table_name);
    if (sentinel_check_unknown_disks(layer, err))
        return err->code;
    /* Until unsettled_make_suspect sets the epoch, pages are stored with epoch 0. So they still
     * count as from before the crash. */
    uint64_t old_size = summary->size;
    bool grown = old_size < layer->block.size;
    if (grown && (block_flush(layer->data, err) || coverage_grow(layer, old_size, err)))
        return err->code;
    summary_grow(summary, layer->block.size);
    drop_mtimes_beyond(layer, old_size);
    if (grown && unsettled_save(layer, err))
        return err->code;
    if (forget_modified_disks(layer, err))
        return err->code;
    bool crashed = unsettled_make_suspect(layer);
    if (layer->table && sentinel_check(layer, err))
        return err->code;
    if (!layer->writable)
        return 0;
    if (grown)
        coverage_adopt_new_space(layer, old_size);
    return crashed ? 0 : unsettled_settle_all(layer, err);
}

int integrity_open(const struct integrity_options *options, struct block **out, struct error *err)
{
    assert(options->disk_count >= 1 && options->disk_count <= INTEGRITY_MAX_DISKS);
    static const struct block_ops OPS = {
        .submit = integrity_submit, .traits = integrity_traits, .close = integrity_close};
    struct integrity *layer = malloc(sizeof *layer);
    if (!layer)
        return FAIL_MEMORY(err);
    memset(layer, 0, offsetof(struct integrity, copies));
    uint64_t size = options->data->size;
    layer->block = (struct block){.ops = &OPS, .size = size};
    layer->options = *options;
    layer->data = options->data;
    layer->table = options->table;
    layer->writable = layer->table && block_has(layer->table, BLOCK_WRITABLE);
    layer->blocks = divide_up(size, SUM_BLOCK);
    layer->region_blocks = region_blocks_for(size);
    layer->zero_sum = sum_of_zeros(SUM_BLOCK);
    layer->last_zero_sum = sum_of_zeros(bytes_in(layer, layer->blocks - 1, 1));
    for (size_t i = 0; i < options->disk_count; i++) {
        layer->disks[i].start = i ? layer->disks[i - 1].end : 0;
        layer->disks[i].end = layer->disks[i].start + options->disks[i].size;
        layer->disks[i].gains++;
    }
    assert(layer->disks[options->disk_count - 1].end == size);
    range_lock_init(&layer->ranges);
    for (size_t i = 0; i < SHARDS; i++) {
        pthread_mutex_init(&layer->shards[i].lock, NULL);
        layer->shards[i].copies = layer->copies[i];
    }
    pthread_mutex_init(&layer->choosing, NULL);
    pthread_mutex_init(&layer->covering, NULL);
    pthread_mutex_init(&layer->saving, NULL);
    pthread_mutex_init(&layer->lock, NULL);
    pthread_cond_init(&layer->overwrites.changed, NULL);
    upkeep_init(layer);
    int rc = layer->table ? resume(layer, err) : 0;
    if (rc)
        free(layer);
    else
        *out = &layer->block;
    return rc;
}

int integrity_recover(struct block *block, int (*reconnect)(void *context, struct error *err),
                      void *context, struct error *err)
{
    struct integrity *layer = (struct integrity *)block;
    struct range_hold hold;
    pthread_mutex_lock(&layer->choosing);
    range_acquire(&layer->ranges, &hold, 0, layer->blocks);
    /* This comes first. After the reconnection a flush succeeds, and a sweep could settle regions
     * whose writes were lost. */
    if (layer->writable)
        unsettled_make_suspect(layer);
    int rc = reconnect(context, err);
    if (!rc && layer->table)
        rc = sentinel_check(layer, err);
    range_release(&layer->ranges, &hold);
    pthread_mutex_unlock(&layer->choosing);
    return rc;
}

void integrity_wake(struct block *layer)
{
    upkeep_ensure((struct integrity *)layer);
}

bool integrity_is_examining(struct block *block)
{
    const struct integrity *layer = (struct integrity *)block;
    return layer->any_suspect || layer->blanked;
}

void integrity_rest(struct block *layer)
{
    upkeep_stop((struct integrity *)layer);
}

int integrity_settle(struct block *block, struct error *err)
{
    struct integrity *layer = (struct integrity *)block;
    upkeep_stop(layer);
    return layer->writable ? unsettled_settle_all(layer, err) : 0;
}
