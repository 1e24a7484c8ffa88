/* Disks that already held data, or that have grown, have blocks without sums. Those gain sums as a
 * scrub adopts them, but a hole of terabytes must not need a page for every 55 blocks. So an absent
 * page has two meanings, and known_pages is the border between them:
 *
 *     | absent means: blocks of zeros | absent means: no sums yet |
 *     0                          known_pages ->
 *
 * The border follows a scrub through the table. It passes holes at no cost. Before it passes other
 * blocks, their pages are stored, so that they keep their meaning.
 *
 * A hole gains its sum only when it is adopted. It may be where data was lost, and with a sum it
 * would win against a mirror's copy that still has that data. */
#include "integrity/internal.h"

/* An adoption moves the border only if it starts this close to it. */
enum { NEAR_BLOCKS = 16 * GROUP_BLOCKS };

struct cover {
    uint64_t holes_first, holes_end; /* The blocks that are to have the sum of zeros. */
    bool moves_known, has_changed;
};

static int cover_group(struct integrity *layer, struct cover *cover, uint64_t first, uint64_t count,
                       struct error *err)
{
    struct group group;
    if (table_load(layer, first, count, &group, err) || table_edit(layer, &group, err))
        return err->code;
    uint64_t end = min_u64(first + count, cover->holes_end);
    for (uint64_t block = max_u64(first, cover->holes_first); block < end; block++)
        if (entry_get(layer, &group, block).state == ENTRY_UNKNOWN)
            entry_set(layer, &group, block, (struct entry){.sum = zero_sum_of(layer, block)});
    cover->has_changed |= group.changed;
    bool allocate = cover->moves_known && first + count > layer->known_pages * PAGE_BLOCKS;
    return table_commit(layer, &group, allocate, err);
}

/* Counts the blocks from `first`, in whole groups, that are adopted holes and have no pages. */
static int count_free(struct integrity *layer, const struct cover *cover, uint64_t first,
                      uint64_t *run, struct error *err)
{
    *run = 0;
    if (first < cover->holes_first || first >= cover->holes_end)
        return 0;
    if (table_absent_run(layer, first, cover->holes_end, run, err))
        return err->code;
    if (first + *run < layer->blocks)
        *run = round_down(*run, GROUP_BLOCKS);
    return 0;
}

static int set_known_pages(struct integrity *layer, uint64_t pages, struct error *err)
{
    pthread_mutex_lock(&layer->lock);
    layer->summary.known_pages = pages;
    pthread_mutex_unlock(&layer->lock);
    if (unsettled_save(layer, err))
        return err->code;
    layer->known_pages = pages;
    return 0;
}

static int advance(struct integrity *layer, uint64_t first, uint64_t end, bool is_hole,
                   struct error *err)
{
    uint64_t known = layer->known_pages * PAGE_BLOCKS;
    struct cover cover = {first, is_hole ? end : first,
                          .moves_known = known < end && first <= known + NEAR_BLOCKS};
    if (!is_hole && !cover.moves_known)
        return 0;
    uint64_t block = round_down(cover.moves_known ? min_u64(first, known) : first, GROUP_BLOCKS);
    for (uint64_t run; block < end; block += run) {
        if (count_free(layer, &cover, block, &run, err))
            return err->code;
        if (run)
            continue;
        run = group_share(block, layer->blocks);
        struct range_hold hold;
        range_acquire(&layer->ranges, &hold, block, block + run);
        int rc = cover_group(layer, &cover, block, run, err);
        range_release(&layer->ranges, &hold);
        if (rc)
            return rc;
    }
    if ((cover.moves_known || cover.has_changed) && block_flush(layer->table, err))
        return err->code;
    return cover.moves_known ? set_known_pages(layer, divide_up(block, PAGE_BLOCKS), err) : 0;
}

int coverage_extend(struct integrity *layer, uint64_t first, uint64_t end, bool is_hole,
                    struct error *err)
{
    pthread_mutex_lock(&layer->covering);
    int rc = advance(layer, first, end, is_hole, err);
    pthread_mutex_unlock(&layer->covering);
    return rc;
}

int coverage_forget(struct integrity *layer, uint64_t first, uint64_t end, struct error *err)
{
    uint64_t page = first / PAGE_BLOCKS;
    /* The second save keeps the older slot from bringing the old value back. */
    if (page < layer->known_pages &&
        (set_known_pages(layer, page, err) || unsettled_save(layer, err)))
        return err->code;
    if (table_erase(layer, first, end, err) || block_flush(layer->table, err))
        return err->code;
    return 0;
}

/* Growth makes a short last block longer, so it needs a new sum. Repeating this after a crash is
 * harmless: the entry then no longer matches the short block, and is left alone. */
static int lengthen_block(struct integrity *layer, uint64_t block, uint64_t old_length,
                          struct error *err)
{
    uint8_t bytes[SUM_BLOCK];
    uint64_t length = bytes_in(layer, block, 1);
    struct group group;
    if (block_do(layer->data, BLOCK_READ, block * SUM_BLOCK, length, bytes, err) ||
        table_load(layer, block, 1, &group, err) || table_edit(layer, &group, err))
        return err->code;
    struct entry entry = entry_get(layer, &group, block);
    if ((entry.sum ^ zero_sum_of(layer, block) ^ sum_of_zeros(old_length)) ==
        sum_of(bytes, old_length))
        entry.sum = sum_of(bytes, length);
    entry_set(layer, &group, block, entry);
    return table_commit(layer, &group, false, err);
}

int coverage_grow(struct integrity *layer, uint64_t old_size, struct error *err)
{
    uint64_t first = divide_up(old_size, SUM_BLOCK);
    if (old_size % SUM_BLOCK && lengthen_block(layer, first - 1, old_size % SUM_BLOCK, err))
        return err->code;
    /* The old last page may be absent, and must keep its meaning. */
    struct group group;
    if (table_load(layer, first - 1, 1, &group, err) || table_edit(layer, &group, err) ||
        table_commit(layer, &group, true, err) || block_flush(layer->table, err))
        return err->code;
    return coverage_forget(layer, first, layer->blocks, err);
}

/* Gives sums to the holes at the start of the space that growth added. Nothing was ever stored
 * there, so they cannot be lost data. A scrub covers whatever this leaves. */
void coverage_adopt_new_space(struct integrity *layer, uint64_t old_size)
{
    struct error ignored;
    uint64_t first = divide_up(old_size, SUM_BLOCK), end = first, run;
    bool hole = true;
    for (size_t steps = 0; hole && end < layer->blocks && steps <= 2 * layer->options.disk_count;
         steps++) {
        if (measure_extent(layer, end, layer->blocks, &run, &hole, &ignored))
            return;
        end += hole ? run : 0;
    }
    if (first < end)
        coverage_extend(layer, first, end, true, &ignored);
}
