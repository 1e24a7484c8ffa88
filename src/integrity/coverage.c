/* Data that had no sums gains them block by block, but a hole of terabytes must not need entries.
 * So known_pages moves up through the table: over holes at no cost, and over data once its pages
 * are present. It follows whoever visits the data in order, as a scrub does. */
#include "integrity/internal.h"

enum {
    NEAR_BLOCKS = 16 * BATCH_BLOCKS,
    /* A disk that tells of holes slowly leaves the rest to the next call. */
    ASKED_MS = 250,
    EXTRA_MS = 25,
};

static int cover_batch(struct integrity *layer, uint64_t first, uint64_t count, struct error *err)
{
    bool holes[BATCH_BLOCKS] = {0};
    for (uint64_t done = 0, run; done < count; done += run) {
        bool hole;
        if (measure_extent(layer, first + done, first + count, &run, &hole, err))
            return err->code;
        for (uint64_t i = done; i < done + run; i++)
            holes[i] = hole;
    }
    struct batch batch;
    if (table_load(layer, first, count, &batch, err) || table_edit(layer, &batch, err))
        return err->code;
    for (uint64_t block = first; block < first + count; block++)
        if (holes[block - first] && entry_get(layer, &batch, block).state == ENTRY_UNKNOWN)
            entry_set(layer, &batch, block, (struct entry){.sum = zero_sum_of(layer, block)});
    return table_commit(layer, &batch, true, err);
}

/* Counts whole pages from `first` that are absent and describe holes. */
static int count_free_pages(struct integrity *layer, uint64_t first, uint64_t *pages,
                            struct error *err)
{
    uint64_t run;
    bool hole = false;
    if (table_absent_run(layer, first, layer->blocks, &run, err) ||
        (run && measure_extent(layer, first, first + run, &run, &hole, err)))
        return err->code;
    *pages = first + run == layer->blocks ? divide_up(run, PAGE_BLOCKS) : run / PAGE_BLOCKS;
    if (!hole)
        *pages = 0;
    return 0;
}

static int set_known_pages(struct integrity *layer, uint64_t pages, struct error *err)
{
    pthread_mutex_lock(&layer->lock);
    layer->summary.known_pages = pages;
    pthread_mutex_unlock(&layer->lock);
    if (marks_save(layer, err))
        return err->code;
    layer->known_pages = pages;
    return 0;
}

static int advance(struct integrity *layer, uint64_t until, struct error *err)
{
    uint64_t page = layer->known_pages, steps = 0;
    for (int64_t began = now_ms(); page * PAGE_BLOCKS < layer->blocks;) {
        uint64_t first = page * PAGE_BLOCKS, pages = 0;
        if (steps++ > 2 * layer->options.disk_count &&
            now_ms() - began > (first < until ? ASKED_MS : EXTRA_MS))
            break;
        if (count_free_pages(layer, first, &pages, err))
            return err->code;
        if (!pages) {
            if (first >= until)
                break;
            uint64_t count = batch_share(first, layer->blocks);
            struct range_hold hold;
            range_acquire(&layer->ranges, &hold, first, first + count);
            int rc = cover_batch(layer, first, count, err);
            range_release(&layer->ranges, &hold);
            if (rc)
                return rc;
            pages = divide_up(count, PAGE_BLOCKS);
        }
        page += pages;
    }
    if (page == layer->known_pages)
        return 0;
    return block_flush(layer->table, err) ? err->code : set_known_pages(layer, page, err);
}

int coverage_extend(struct integrity *layer, uint64_t until, struct error *err)
{
    pthread_mutex_lock(&layer->covering);
    int rc = advance(layer, until, err);
    pthread_mutex_unlock(&layer->covering);
    return rc;
}

int coverage_follow(struct integrity *layer, uint64_t first, uint64_t end, struct error *err)
{
    uint64_t known = layer->known_pages * PAGE_BLOCKS;
    return known < end && first <= known + NEAR_BLOCKS ? coverage_extend(layer, end, err) : 0;
}

int coverage_forget(struct integrity *layer, uint64_t first, uint64_t end, struct error *err)
{
    uint64_t page = first / PAGE_BLOCKS;
    /* The second save keeps the older slot from bringing the old value back. */
    if (page < layer->known_pages && (set_known_pages(layer, page, err) || marks_save(layer, err)))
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
