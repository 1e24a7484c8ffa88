/* Regions alone are too coarse. Scattered writes soon unsettle all of them, and a crash would then
 * excuse damage anywhere. So within an unsettled region, only three kinds of block become suspect:
 *
 * - A block whose entry says zeros. Its first write may have reached the disk without its entry.
 * - A block whose entry is fresh, because that first write was not flushed yet. Here the entry may
 *   have reached the disk without the data. The entry itself says so, which costs no sync.
 * - A block in one of the summary's overwrite ranges, which this file keeps.
 *
 * A change to blocks that hold data must lie in a range that is durable. Listing one costs a sync,
 * so it reaches beyond the change, in the hope of covering the next ones too. Their number and
 * their total size are limited, and that is what bounds the data that a crash leaves unverified.
 *
 *            a change needs it               the summary is saved
 *     free ---------------------> listed ---------------------------> durable
 *       ^                                                                |
 *       +----------------------------------------------------------------+
 *         its data and sums are durable, and it is idle or its place is needed
 *
 * The caller of each function holds `lock`. */
#include "integrity/internal.h"

enum {
    WIDEST_BLOCKS = 64 * MIB / SUM_BLOCK,
    NARROW_SHARE = 64, /* A narrow range is this many times smaller than a wide one. */
    NARROW_MISSES = 2, /* In one sweep's time. Any more get wide ranges. */
};

static uint64_t end_of(struct overwrite_range range)
{
    return range.first + range.count;
}

static int find(const struct integrity *layer, uint64_t first, uint64_t end)
{
    for (int i = 0; i < OVERWRITE_RANGES; i++) {
        struct overwrite_range range = layer->summary.overwrites[i];
        if (range.first <= first && end <= end_of(range))
            return i;
    }
    return NO_RANGE;
}

/* The range to list for a change, if there is room: it takes in the aligned piece of the data in
 * which the change ends. */
static struct overwrite_range widen(const struct integrity *layer, uint64_t first, uint64_t end)
{
    const struct overwrites *overwrites = &layer->overwrites;
    uint64_t piece = min_u64(layer->blocks / LEAST_PIECES, WIDEST_BLOCKS);
    if (overwrites->misses < NARROW_MISSES && overwrites->earlier_misses <= NARROW_MISSES)
        piece /= NARROW_SHARE;
    piece = max_u64(piece, 1);
    uint64_t piece_first = round_down(end - 1, piece);
    uint64_t piece_end = min_u64(piece_first + piece, layer->blocks);
    if (find(layer, piece_first, piece_end) == NO_RANGE) {
        first = min_u64(first, piece_first);
        end = piece_end;
    }
    return (struct overwrite_range){first, (uint32_t)(end - first)};
}

static int add(struct integrity *layer, uint64_t first, uint64_t end)
{
    struct overwrite_range *ranges = layer->summary.overwrites, range = widen(layer, first, end);
    uint64_t total = range.count;
    int place = NO_RANGE;
    bool is_stream = false;
    for (int i = 0; i < OVERWRITE_RANGES; i++) {
        total += ranges[i].count;
        if (!ranges[i].count)
            place = i;
        else if (layer->overwrites.uses[i].active < KEPT)
            is_stream |= first <= end_of(ranges[i]) && end_of(ranges[i]) < end;
    }
    if (place == NO_RANGE)
        return NO_RANGE;
    uint64_t limit = min_u64(layer->blocks * 3 / 4, (uint64_t)OVERWRITE_RANGES * WIDEST_BLOCKS);
    if (total > limit && range.count > end - first) {
        /* Past the limit each change needs a range of its own. A stream has left the old ranges
         * behind, so it does better to have them dropped. */
        if (is_stream)
            return NO_RANGE;
        range = (struct overwrite_range){first, (uint32_t)(end - first)};
    }
    ranges[place] = range;
    layer->overwrites.uses[place] = (struct use){0};
    layer->overwrites.is_durable[place] = false;
    layer->overwrites.misses++;
    overwrites_add_regions(layer, &layer->summary.unsettled);
    layer->needs_upkeep = true;
    return place;
}

int overwrites_cover(struct integrity *layer, uint64_t first, uint64_t end)
{
    ASSERT_LOCKED(&layer->lock);
    assert(first < end && end - first <= GROUP_BLOCKS);
    int place = find(layer, first, end);
    return place == NO_RANGE ? add(layer, first, end) : place;
}

bool overwrites_include(const struct integrity *layer, uint64_t block)
{
    return find(layer, block, block + 1) != NO_RANGE;
}

void overwrites_add_regions(const struct integrity *layer, struct region_set *set)
{
    for (int i = 0; i < OVERWRITE_RANGES; i++) {
        struct overwrite_range range = layer->summary.overwrites[i];
        if (!range.count)
            continue;
        uint64_t last = (end_of(range) - 1) / layer->region_blocks;
        for (uint64_t region = range.first / layer->region_blocks; region <= last; region++)
            region_add(set, region);
    }
}

static bool is_idle(const struct integrity *layer, int place, uint64_t horizon)
{
    return layer->summary.overwrites[place].count &&
           !is_in_use(layer->overwrites.uses[place], horizon);
}

bool overwrites_any_idle(const struct integrity *layer, uint64_t horizon)
{
    for (int i = 0; i < OVERWRITE_RANGES; i++)
        if (is_idle(layer, i, horizon))
            return true;
    return false;
}

void overwrites_drop_idle(struct integrity *layer, uint64_t horizon)
{
    ASSERT_LOCKED(&layer->saving);
    for (int i = 0; i < OVERWRITE_RANGES; i++) {
        if (is_idle(layer, i, horizon)) {
            layer->summary.overwrites[i] = (struct overwrite_range){0};
            layer->unsaved = true;
        }
    }
}

void overwrites_keep(struct integrity *layer, int place)
{
    struct overwrites *overwrites = &layer->overwrites;
    if (overwrites->uses[place].active >= KEPT)
        return;
    if (overwrites->kept < OVERWRITE_RANGES / 2) {
        overwrites->kept++;
        overwrites->uses[place].active |= KEPT;
        return;
    }
    /* Keeping more would leave no room for other changes. The regions are still kept. */
    overwrites->has_overflowed = true;
    layer->summary.lists_overwrites = false;
}
