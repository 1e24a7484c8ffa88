/* Data that had no sums gains them block by block, but a hole of terabytes must not need entries.
 * So known_pages moves up through the table: over holes at no cost, and over the rest once its
 * pages are present. It follows whoever adopts in order, as a scrub does.
 *
 * A hole gains its sum only when it is adopted. It may be where data was lost, and with a sum it
 * would win against a copy that still has that data. */
#include "integrity/internal.h"

enum { NEAR_BLOCKS = 16 * BATCH_BLOCKS };

struct cover {
    uint64_t holes_first, holes_end; /* The blocks that are to have the sum of zeros. */
    bool moves_known, has_changed;
};

static int cover_batch(struct integrity *layer, struct cover *cover, uint64_t first, uint64_t count,
                       struct error *err)
{
    struct batch batch;
    if (table_load(layer, first, count, &batch, err) || table_edit(layer, &batch, err))
        return err->code;
    uint64_t end = min_u64(first + count, cover->holes_end);
    for (uint64_t block = max_u64(first, cover->holes_first); block < end; block++)
        if (entry_get(layer, &batch, block).state == ENTRY_UNKNOWN)
            entry_set(layer, &batch, block, (struct entry){.sum = zero_sum_of(layer, block)});
    cover->has_changed |= batch.changed;
    bool allocate = cover->moves_known && first + count > layer->known_pages * PAGE_BLOCKS;
    return table_commit(layer, &batch, allocate, err);
}

/* Counts the blocks from `first`, in whole batches, that are adopted holes and have no pages. */
static int count_free(struct integrity *layer, const struct cover *cover, uint64_t first,
                      uint64_t *run, struct error *err)
{
    *run = 0;
    if (first < cover->holes_first || first >= cover->holes_end)
        return 0;
    if (table_absent_run(layer, first, cover->holes_end, run, err))
        return err->code;
    if (first + *run < layer->blocks)
        *run = round_down(*run, BATCH_BLOCKS);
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
    uint64_t block = round_down(cover.moves_known ? min_u64(first, known) : first, BATCH_BLOCKS);
    for (uint64_t run; block < end; block += run) {
        if (count_free(layer, &cover, block, &run, err))
            return err->code;
        if (run)
            continue;
        run = batch_share(block, layer->blocks);
        struct range_hold hold;
        range_acquire(&layer->ranges, &hold, block, block + run);
        int rc = cover_batch(layer, &cover, block, run, err);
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

/* Repeating it after a crash is harmless: the entry then no longer matches the short block. */
static int lengthen_block(struct integrity *layer, uint64_t block, uint64_t old_length,
                          struct error *err)
{
    uint8_t bytes[SUM_BLOCK];
    uint64_t length = bytes_in(layer, block, 1);
    struct batch batch;
    if (block_do(layer->data, BLOCK_READ, block * SUM_BLOCK, length, bytes, err) ||
        table_load(layer, block, 1, &batch, err) || table_edit(layer, &batch, err))
        return err->code;
    struct entry entry = entry_get(layer, &batch, block);
    if ((entry.sum ^ zero_sum_of(layer, block) ^ sum_of_zeros(old_length)) ==
        sum_of(bytes, old_length))
        entry.sum = sum_of(bytes, length);
    entry_set(layer, &batch, block, entry);
    return table_commit(layer, &batch, false, err);
}

int coverage_grow(struct integrity *layer, uint64_t old_size, struct error *err)
{
    uint64_t first = divide_up(old_size, SUM_BLOCK);
    if (old_size % SUM_BLOCK && lengthen_block(layer, first - 1, old_size % SUM_BLOCK, err))
        return err->code;
    /* The old last page may be absent, and must keep its meaning. */
    struct batch batch;
    if (table_load(layer, first - 1, 1, &batch, err) || table_edit(layer, &batch, err) ||
        table_commit(layer, &batch, true, err) || block_flush(layer->table, err))
        return err->code;
    return coverage_forget(layer, first, layer->blocks, err);
}

/* Nothing was ever stored there, so a hole is no loss. What this leaves, a scrub covers. */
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
