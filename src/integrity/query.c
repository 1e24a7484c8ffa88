/* Answers where the holes are and which blocks are in doubt. The ranges can be terabytes long, so
 * absent pages are skipped in one step.
 *
 * A client does not read a hole, so nothing would verify it. Yet a disk that lost a write may show
 * a hole where the sums say data. Such blocks are reported as data, and reading them then fails. */
#include "integrity/internal.h"

enum { EXTENT_STEPS = 1024 }; /* Then a shorter extent is answered. */

/* Moves `*block`, up to `end`, past the blocks whose entries allow them to be holes. */
static int skip_blank(struct integrity *layer, uint64_t *block, uint64_t end, struct error *err)
{
    for (unsigned steps = 0; *block < end && steps < EXTENT_STEPS; steps++) {
        uint64_t run;
        if (table_absent_run(layer, *block, end, &run, err))
            return err->code;
        *block += run;
        if (run)
            continue;
        struct group group;
        if (table_load(layer, *block, group_share(*block, end), &group, err))
            return err->code;
        for (; *block < group.first + group.count; ++*block) {
            struct entry entry = entry_get(layer, &group, *block);
            if (entry.state != ENTRY_UNKNOWN &&
                (entry.state != ENTRY_GOOD || entry.sum != zero_sum_of(layer, *block)))
                return 0;
        }
    }
    return 0;
}

/* Counts the blocks from `first` whose sums say that they hold data. `first` itself always counts.
 */
static int count_filled(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                        struct error *err)
{
    struct group group;
    if (table_load(layer, first, group_share(first, end), &group, err))
        return err->code;
    for (*run = 1; *run < group.count; ++*run) {
        struct entry entry = entry_get(layer, &group, first + *run);
        if (entry.state == ENTRY_UNKNOWN || entry.sum == zero_sum_of(layer, first + *run))
            break;
    }
    return 0;
}

int query_extent(struct integrity *layer, const struct block_request *request, struct error *err)
{
    struct block_extent *extent = request->inspection.extent;
    if (block_submit(layer->data, request, err))
        return err->code;
    if (!extent->hole)
        return 0;
    uint64_t first = request->offset / SUM_BLOCK, stop = first;
    uint64_t end = divide_up(request->offset + extent->length, SUM_BLOCK);
    if (skip_blank(layer, &stop, end, err))
        return err->code;
    if (stop == first) {
        extent->hole = false;
        uint64_t run = 0;
        if (count_filled(layer, first, end, &run, err))
            return err->code;
        stop += run;
    }
    extent->length = min_u64(extent->length, stop * SUM_BLOCK - request->offset);
    return 0;
}

int query_vacant_run(struct integrity *layer, uint64_t first, uint64_t end, uint64_t *run,
                     struct error *err)
{
    uint64_t known = layer->known_pages;
    if (table_absent_run(layer, first, end, run, err))
        return err->code;
    if (!*run || first / PAGE_BLOCKS >= known)
        return 0;
    bool hole;
    if (measure_extent(layer, first, first + *run, run, &hole, err))
        return err->code;
    *run = hole ? *run : 0;
    return 0;
}

static bool is_in_doubt(struct entry entry)
{
    return entry.suspect || entry.state == ENTRY_IN_DOUBT;
}

static int find_doubt(struct integrity *layer, uint64_t first, uint64_t end, bool suspect,
                      struct block_range *doubt, struct error *err)
{
    for (uint64_t run; first < end; first += run) {
        if ((suspect ? query_vacant_run : table_absent_run)(layer, first, end, &run, err))
            return err->code;
        if (run)
            continue;
        struct group group;
        if (table_load(layer, first, run = group_share(first, end), &group, err))
            return err->code;
        uint64_t start = first;
        while (start < first + run && !is_in_doubt(entry_get(layer, &group, start)))
            start++;
        uint64_t stop = start;
        while (stop < first + run && is_in_doubt(entry_get(layer, &group, stop)))
            stop++;
        if (start < stop) {
            *doubt = (struct block_range){start * SUM_BLOCK, bytes_in(layer, start, stop - start)};
            break;
        }
    }
    return 0;
}

int query_doubt(struct integrity *layer, uint64_t first, uint64_t end, struct block_range *doubt,
                struct error *err)
{
    struct summary *summary = &layer->summary;
    *doubt = (struct block_range){0};
    for (uint64_t stop; first < end && !doubt->length; first = stop) {
        uint64_t region = first / layer->region_blocks, start = region * layer->region_blocks;
        uint64_t region_end = min_u64(start + layer->region_blocks, layer->blocks);
        stop = min_u64(end, region_end);
        pthread_mutex_lock(&layer->lock);
        bool listed = region_is_in(&summary->in_doubt, region);
        bool suspect = region_is_in(&summary->suspect, region);
        uint64_t epoch = summary->epoch;
        pthread_mutex_unlock(&layer->lock);
        if (listed && find_doubt(layer, first, stop, suspect, doubt, err))
            return err->code;
        if (!listed || suspect || doubt->length || first != start || stop != region_end ||
            !layer->writable)
            continue;
        /* The whole region is free of doubt. Once that is durable, later queries can skip it. */
        if (block_flush(layer->table, err))
            return err->code;
        pthread_mutex_lock(&layer->lock);
        if (epoch == summary->epoch) {
            region_remove(&summary->in_doubt, region);
            layer->unsaved = true;
        }
        pthread_mutex_unlock(&layer->lock);
    }
    return 0;
}
