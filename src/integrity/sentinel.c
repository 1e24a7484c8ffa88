/* A disk can come back blank, for example an NBD server that kept its data in memory. If that comes
 * with a crash, its suspect blocks read as zeros, and would be served as writes that the crash
 * dropped. To tell the two apart, the summary names a sentinel on each disk: a byte that is durably
 * not zero. If it reads as zero, the disk is blank.
 *
 *            a flush follows a write of data                 a change would zero it,
 *     none ----------------------------------> chosen ----+  and another is found
 *          <----------------------------------        <---+
 *            a change would zero it, and no other is
 *            found; or the disk is blank
 *
 * It is one byte because a byte cannot tear. Only a change that puts a zero there needs another, so
 * ordinary rewrites of its block cost nothing. */
#include "integrity/internal.h"
#include "util/id.h"

enum { SEARCH_STEPS = 256, SEARCH_READS = 8 };

/* A search for a block of `disk` that holds data, outside the blocks to avoid. */
struct search {
    size_t disk;
    uint64_t avoid_first, avoid_end;
    unsigned steps, reads;
    bool found;
};

/* Changes are checked against the old sentinel until the new one is durable, since a crash before
 * then brings the old one back. */
static int record(struct integrity *layer, size_t disk, uint64_t sentinel, struct error *err)
{
    pthread_mutex_lock(&layer->lock);
    layer->summary.disks[disk].sentinel = sentinel;
    pthread_mutex_unlock(&layer->lock);
    int rc = unsettled_save(layer, err);
    if (!rc)
        layer->disks[disk].sentinel = sentinel;
    pthread_mutex_lock(&layer->lock);
    layer->summary.disks[disk].sentinel = layer->disks[disk].sentinel;
    pthread_mutex_unlock(&layer->lock);
    return rc;
}

/* Makes a byte of this block the sentinel, if it has one that is not zero and can be made durable.
 */
static bool try_block(struct integrity *layer, size_t disk, uint64_t block)
{
    uint8_t bytes[SUM_BLOCK];
    uint64_t start = block * SUM_BLOCK, at = max_u64(start, layer->disks[disk].start);
    uint64_t end = min_u64(start + SUM_BLOCK, layer->disks[disk].end);
    struct error ignored;
    struct range_hold hold;
    range_acquire(&layer->ranges, &hold, block, block + 1);
    bool found = !verify_held(layer, block, 1, bytes, &ignored);
    while (found && !bytes[at - start])
        found = ++at < end;
    found = found && !block_flush(layer->data, &ignored) && !record(layer, disk, at + 1, &ignored);
    range_release(&layer->ranges, &hold);
    return found;
}

static bool goes_on(const struct search *search)
{
    return !search->found && search->steps < SEARCH_STEPS && search->reads < SEARCH_READS;
}

static void search_range(struct integrity *layer, struct search *search, uint64_t first,
                         uint64_t end)
{
    struct error ignored;
    for (uint64_t run; first < end && goes_on(search); first += run, search->steps++) {
        if (first >= search->avoid_first && first < search->avoid_end)
            run = search->avoid_end - first;
        else if (table_absent_run(layer, first, end, &run, &ignored))
            return;
        if (run)
            continue;
        struct group group;
        if (table_load(layer, first, run = group_share(first, end), &group, &ignored))
            return;
        for (uint64_t block = first; block < first + run && goes_on(search); block++) {
            struct entry entry = entry_get(layer, &group, block);
            if (entry.state != ENTRY_GOOD || entry.sum == zero_sum_of(layer, block) ||
                (block >= search->avoid_first && block < search->avoid_end))
                continue;
            search->reads++;
            search->found = try_block(layer, search->disk, block);
        }
    }
}

/* Searches from `offset` to the disk's end, and then from its start. Both searches are bounded. */
static bool choose(struct integrity *layer, struct search search, uint64_t offset)
{
    ASSERT_LOCKED(&layer->choosing);
    uint64_t first = layer->disks[search.disk].start / SUM_BLOCK, middle = offset / SUM_BLOCK;
    uint64_t end = divide_up(layer->disks[search.disk].end, SUM_BLOCK);
    search_range(layer, &search, middle, end);
    search.steps = search.reads = 0;
    search_range(layer, &search, first, middle);
    return search.found;
}

static bool would_zero_sentinel(const struct disk_watch *disk, const struct block_request *change)
{
    uint64_t sentinel = disk->sentinel;
    if (sentinel <= change->offset || sentinel > change->offset + change->length)
        return false;
    return change->op != BLOCK_WRITE || !((uint8_t *)change->data)[sentinel - 1 - change->offset];
}

int sentinel_lock_range(struct integrity *layer, const struct block_request *change,
                        struct range_hold *hold, struct error *err)
{
    uint64_t end = change->offset + change->length;
    struct search search = {.avoid_first = change->offset / SUM_BLOCK,
                            .avoid_end = divide_up(end, SUM_BLOCK)};
    size_t low = disk_at(layer, change->offset), high = disk_at(layer, end - 1);
    for (;;) {
        range_acquire(&layer->ranges, hold, search.avoid_first, search.avoid_end);
        search.disk = low;
        while (search.disk <= high && !would_zero_sentinel(&layer->disks[search.disk], change))
            search.disk++;
        if (search.disk > high)
            return 0;
        range_release(&layer->ranges, hold);
        struct disk_watch *disk = &layer->disks[search.disk];
        /* Start at random, or a trim that works through the disk would meet each new sentinel. */
        uint64_t anywhere = disk->start + random_token() % (disk->end - disk->start);
        int rc = 0;
        pthread_mutex_lock(&layer->choosing);
        if (would_zero_sentinel(disk, change) && !choose(layer, search, anywhere))
            rc = record(layer, search.disk, 0, err);
        disk->gains++;
        pthread_mutex_unlock(&layer->choosing);
        if (rc)
            return rc;
    }
}

void sentinel_note_write(struct integrity *layer, const struct block_request *write)
{
    uint64_t end = write->offset + write->length;
    for (size_t i = disk_at(layer, write->offset); i <= disk_at(layer, end - 1); i++) {
        struct disk_watch *disk = &layer->disks[i];
        uint64_t from = max_u64(write->offset, disk->start), to = min_u64(end, disk->end);
        if (disk->sentinel ||
            is_all_zero((uint8_t *)write->data + (from - write->offset), to - from))
            continue;
        disk->hint = from;
        disk->gains++;
    }
}

void sentinel_choose_missing(struct integrity *layer)
{
    for (size_t i = 0; i < layer->options.disk_count; i++) {
        struct disk_watch *disk = &layer->disks[i];
        uint64_t gains = disk->gains;
        if (disk->sentinel || disk->searched >= gains)
            continue;
        pthread_mutex_lock(&layer->choosing);
        if (!disk->sentinel && disk->searched < gains) {
            choose(layer, (struct search){.disk = i}, max_u64(disk->hint, disk->start));
            disk->searched = gains;
        }
        pthread_mutex_unlock(&layer->choosing);
    }
}

int sentinel_check_unknown_disks(struct integrity *layer, struct error *err)
{
    for (size_t i = 0; i < layer->options.disk_count; i++) {
        if (!layer->options.disks[i].is_stranger || !layer->disks[i].sentinel)
            continue;
        uint64_t block = (layer->disks[i].sentinel - 1) / SUM_BLOCK;
        struct group group;
        struct finding found;
        if (table_load(layer, block, 1, &group, err) ||
            measure_disk(layer, block, 1, false, &found, err))
            return err->code;
        if (found.kind != FOUND_BYTES || found.sum != entry_get(layer, &group, block).sum)
            return FAIL(err, EBADMSG, "disk %s is not the one that had its place, nor a copy of it",
                        layer->options.disks[i].name);
    }
    return 0;
}

int sentinel_check(struct integrity *layer, struct error *err)
{
    for (size_t i = 0; i < layer->options.disk_count; i++) {
        struct disk_watch *disk = &layer->disks[i];
        uint64_t sentinel = disk->sentinel;
        if (sentinel <= disk->start || sentinel > disk->end)
            continue;
        uint64_t at = sentinel - 1;
        uint64_t end = min_u64(round_down(at, SUM_BLOCK) + SUM_BLOCK, disk->end);
        uint8_t bytes[SUM_BLOCK];
        if (block_do(layer->data, BLOCK_READ, at, end - at, bytes, err) ||
            !is_all_zero(bytes, end - at))
            continue;
        log_line(layer->options.log,
                 "disk %s seems to be blank; what it held is unreadable until it is rewritten",
                 layer->options.disks[i].name);
        pthread_mutex_lock(&layer->lock);
        layer->blanked = layer->summary.blanked = true;
        layer->epoch = layer->summary.epoch = random_token();
        pthread_mutex_unlock(&layer->lock);
        layer->needs_upkeep = true;
        disk->gains++;
        if (layer->writable && record(layer, i, 0, err))
            return err->code;
    }
    return 0;
}
