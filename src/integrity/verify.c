/* Compares data with its entries, and records what a mismatch means.
 *
 * Locking every read would be slow, so a read first goes without. Bytes that match their sums are
 * right whatever else is going on. Only after a mismatch does it lock the range and read again. */
#include "integrity/internal.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* Whether its sum is that of what was last written. */
static bool is_certain(struct entry entry)
{
    return !entry.suspect && (entry.state == ENTRY_GOOD || entry.state == ENTRY_DAMAGED);
}

/* What an entry becomes once its block has been read. internal.h has the drawing. */
static struct entry judge(const struct integrity *layer, uint64_t block, struct entry entry,
                          struct finding found)
{
    if (entry.state == ENTRY_LOST)
        return entry;
    if (entry.state != ENTRY_UNKNOWN && entry.sum == found.sum)
        return (struct entry){.sum = found.sum,
                              .state = entry_is_readable(entry) ? entry.state : ENTRY_GOOD,
                              .fresh = entry.fresh};
    if (found.kind == FOUND_LOST_PATTERN)
        return (struct entry){.state = ENTRY_LOST};
    if (entry.state == ENTRY_UNKNOWN)
        return (struct entry){.sum = found.sum, .state = ENTRY_UNKNOWN};
    /* A crash explains a mismatch, unless it is the zeros of a disk that came back blank. */
    if (entry.suspect && !(layer->blanked && found.sum == zero_sum_of(layer, block)))
        return (struct entry){.sum = found.sum, .state = ENTRY_IN_DOUBT};
    return (struct entry){.sum = entry.sum,
                          .state = is_certain(entry) ? ENTRY_DAMAGED : ENTRY_UNPROVEN};
}

static struct block_sum to_unreadable(struct entry entry)
{
    return (struct block_sum){is_certain(entry) ? entry.sum : 0, SUM_UNREADABLE};
}

static struct block_sum to_sum(struct entry entry)
{
    if (!entry_is_readable(entry))
        return to_unreadable(entry);
    return (struct block_sum){entry.sum, entry.state == ENTRY_GOOD ? SUM_RECORDED : SUM_COMPUTED};
}

/* What we read came from the page cache, which may differ from the disk. Two conclusions are safe
 * to record only after a flush:
 *
 * - That a block is no longer suspect. A killed server leaves writes that a power cut can tear.
 * - That a block is damaged. The kernel may have failed to write back its data or its sum, and
 * dropped it. The flush then fails, and the next start handles that like a crash. */
static int flush_before_recording(struct integrity *layer, const struct group *group,
                                  const struct finding *findings, struct error *err)
{
    bool needed = false;
    for (uint64_t i = 0; i < group->count; i++) {
        if (findings[i].kind == FOUND_NOTHING || findings[i].kind == FOUND_BAD_SECTOR)
            continue;
        struct entry before = entry_get(layer, group, group->first + i);
        struct entry after = judge(layer, group->first + i, before, findings[i]);
        needed |= before.suspect && !layer->crash_is_flushed;
        needed |= entry_is_readable(before) != entry_is_readable(after);
    }
    if (!needed || !layer->writable)
        return 0;
    if (block_flush(layer->data, err) || block_flush(layer->table, err))
        return err->code;
    layer->crash_is_flushed = true;
    return 0;
}

/* Updates the entries from the findings, and reports them in `sums`. If only storing them fails,
 * `sums` is still right: the error then goes to `*unrecorded`, and the call succeeds. */
static int conclude(struct integrity *layer, struct group *group, const struct finding *findings,
                    bool adopt, struct block_sum *sums, int *unrecorded, struct error *err)
{
    *unrecorded = flush_before_recording(layer, group, findings, err);
    if (table_edit(layer, group, err))
        return error_nonzero(err->code);
    bool urgent = false;
    for (uint64_t i = 0; i < group->count; i++) {
        uint64_t block = group->first + i;
        struct entry before = entry_get(layer, group, block), entry = before;
        if (findings[i].kind == FOUND_BAD_SECTOR) {
            sums[i] = to_unreadable(entry);
            continue;
        }
        if (findings[i].kind != FOUND_NOTHING)
            entry = judge(layer, block, before, findings[i]);
        sums[i] = to_sum(entry);
        if (adopt && entry_is_readable(entry))
            entry.state = ENTRY_GOOD;
        /* Rule 2: a block that becomes unreadable, or readable again, does so durably. */
        urgent |= entry_is_readable(before) != entry_is_readable(entry);
        entry_set(layer, group, block, entry);
    }
    if (!layer->writable || *unrecorded)
        table_abandon(layer, group);
    else if (!(*unrecorded = table_commit(layer, group, false, err)) && urgent)
        *unrecorded = table_flush_cure(layer, err);
    return 0;
}

static int fail_damaged(const struct integrity *layer, const struct group *group, uint64_t block,
                        struct error *err)
{
    uint64_t offset = block * SUM_BLOCK;
    size_t disk = disk_at(layer, offset);
    return FAIL(err, EBADMSG, "disk %s: the block at offset %" PRIu64 " %s",
                layer->options.disks[disk].name, offset - layer->disks[disk].start,
                entry_get(layer, group, block).state == ENTRY_LOST
                    ? "has no valid checksum, as no copy could supply it"
                    : "does not match its checksum");
}

int verify_held(struct integrity *layer, uint64_t first, uint64_t count, uint8_t *bytes,
                struct error *err)
{
    struct group group;
    struct finding findings[GROUP_BLOCKS];
    struct block_sum sums[GROUP_BLOCKS] = {0};
    if (block_do(layer->data, BLOCK_READ, first * SUM_BLOCK, bytes_in(layer, first, count), bytes,
                 err) ||
        table_load(layer, first, count, &group, err))
        return err->code;
    measure_bytes(layer, first, count, bytes, findings);
    int unrecorded; /* A full disk must not stop a read. */
    if (conclude(layer, &group, findings, false, sums, &unrecorded, err))
        return err->code;
    for (uint64_t i = 0; i < group.count; i++)
        if (sums[i].state == SUM_UNREADABLE)
            return fail_damaged(layer, &group, first + i, err);
    return 0;
}

static bool all_match(struct integrity *layer, const struct group *group, const uint8_t *bytes)
{
    for (uint64_t block = group->first; block < group->first + group->count; block++) {
        struct entry entry = entry_get(layer, group, block);
        uint64_t size = bytes_in(layer, block, 1);
        if (entry.state == ENTRY_UNKNOWN
                ? measure_is_lost_pattern(layer, bytes, size)
                : !entry_is_readable(entry) || entry.sum != sum_of(bytes, size))
            return false;
        bytes += SUM_BLOCK;
    }
    return true;
}

/* Reads whole blocks into `bytes`, and verifies them. */
static int read_blocks(struct integrity *layer, uint64_t first, uint64_t end, uint8_t *bytes,
                       struct error *err)
{
    int rc = block_do(layer->data, BLOCK_READ, first * SUM_BLOCK,
                      bytes_in(layer, first, end - first), bytes, err);
    for (uint64_t count; !rc && first < end; first += count, bytes += count * SUM_BLOCK) {
        struct group group;
        count = group_share(first, end);
        if ((rc = table_load(layer, first, count, &group, err)) || all_match(layer, &group, bytes))
            continue;
        struct range_hold hold;
        range_acquire(&layer->ranges, &hold, first, first + count);
        rc = verify_held(layer, first, count, bytes, err);
        range_release(&layer->ranges, &hold);
    }
    return rc;
}

int verify_read(struct integrity *layer, const struct block_request *request, struct error *err)
{
    uint64_t first = request->offset / SUM_BLOCK;
    uint64_t end = divide_up(request->offset + request->length, SUM_BLOCK);
    uint64_t size = bytes_in(layer, first, end - first);
    if (size == request->length)
        return read_blocks(layer, first, end, request->data, err);
    uint8_t *whole = malloc(size);
    if (!whole)
        return FAIL_MEMORY(err);
    int rc = read_blocks(layer, first, end, whole, err);
    if (!rc)
        memcpy(request->data, whole + request->offset % SUM_BLOCK, request->length);
    free(whole);
    return rc;
}

static bool needs_reading(struct entry entry, bool read_all)
{
    return entry.state != ENTRY_LOST && (read_all || entry.state != ENTRY_GOOD || entry.suspect);
}

/* Reads only the blocks whose recorded sums cannot be taken as they are, or all with `read_all`. */
static int measure_as_needed(struct integrity *layer, const struct group *group, bool read_all,
                             struct finding *findings, struct error *err)
{
    for (uint64_t i = 0; i < group->count;) {
        uint64_t run = 0;
        bool expect_holes = false;
        for (; i + run < group->count; run++) {
            uint64_t block = group->first + i + run;
            struct entry entry = entry_get(layer, group, block);
            if (!needs_reading(entry, read_all))
                break;
            expect_holes |= entry.state == ENTRY_UNKNOWN || entry.sum == zero_sum_of(layer, block);
        }
        if (!run)
            findings[i++] = (struct finding){.kind = FOUND_NOTHING};
        else if (measure_disk(layer, group->first + i, run, expect_holes, findings + i, err))
            return error_nonzero(err->code);
        i += run;
    }
    return 0;
}

int verify_sums(struct integrity *layer, uint64_t first, uint64_t count, bool read_all, bool adopt,
                struct block_sum *sums, struct error *err)
{
    struct group group;
    struct finding findings[GROUP_BLOCKS] = {0};
    struct range_hold hold;
    int unrecorded = 0;
    range_acquire(&layer->ranges, &hold, first, first + count);
    int rc = table_load(layer, first, count, &group, err);
    if (!rc)
        rc = measure_as_needed(layer, &group, read_all || layer->blanked, findings, err);
    if (!rc)
        rc = conclude(layer, &group, findings, adopt, sums, &unrecorded, err);
    range_release(&layer->ranges, &hold);
    return rc ? rc : unrecorded;
}
