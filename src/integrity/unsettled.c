/* After a crash we must know where data and sums may disagree, and only what was durable before a
 * change can tell us. So the summary has a bit for each region:
 *
 *                a change is about to begin: save the summary first
 *     settled ------------------------------------------------------> unsettled
 *             <------------------------------------------------------     |
 *                a sweep finds it idle, and data and sums durable         | crash
 *                                                                         v
 *                        upkeep.c reads its blocks and ends this      also suspect
 *
 * A change that finds its region settled is a miss, and costs a sync. Scattered writes would pay
 * that nearly every time. So when misses come fast, each one unsettles twice as many regions as the
 * one before, up to a sixteenth of them all, and a sweep settles them in pieces of the same size.
 * overwrites.c says which blocks of such a region a crash makes suspect. */
#include "integrity/internal.h"
#include "util/id.h"

enum {
    FREE_MISSES = 3, /* In one sweep's time, before the reach grows. */
    /* A region settles only after a flush, and a client may never send one. So the layer flushes by
       itself after this many sweeps without a change, or this many with changes. */
    QUIET_SWEEPS = 2,
    BUSY_SWEEPS = 30,
    FRESH_SWEEPS = 5, /* How far the summary's `fresh_since` may fall behind. */
};

static bool is_empty(const struct region_set *set)
{
    return is_all_zero(set, sizeof *set);
}

static void intersect(struct region_set *set, const struct region_set *other)
{
    for (size_t i = 0; i < sizeof set->bits; i++)
        set->bits[i] &= other->bits[i];
}

static uint64_t region_count(const struct integrity *layer)
{
    return divide_up(layer->blocks, layer->region_blocks);
}

static int save(struct integrity *layer, struct error *err)
{
    ASSERT_LOCKED(&layer->saving);
    pthread_mutex_lock(&layer->lock);
    /* Suspect regions are still judged by the value from before the crash. */
    if (!layer->any_suspect)
        layer->summary.fresh_since = layer->flushed_tick;
    struct summary summary = layer->summary;
    layer->unsaved = false;
    pthread_mutex_unlock(&layer->lock);

    uint8_t bytes[SUMMARY_SIZE];
    summary.sequence++;
    summary_encode(&summary, bytes);
    struct block_request write = {.op = BLOCK_WRITE,
                                  .fua = true,
                                  .offset = summary.sequence % 2 * SUMMARY_SIZE,
                                  .length = SUMMARY_SIZE,
                                  .data = bytes};
    int rc = block_submit(layer->table, &write, err);

    pthread_mutex_lock(&layer->lock);
    if (rc) {
        layer->unsaved = true;
    } else {
        layer->summary.sequence = summary.sequence;
        layer->unsettled.durable = summary.unsettled;
        intersect(&layer->unsettled.durable, &layer->summary.unsettled);
        for (int i = 0; i < OVERWRITE_RANGES; i++)
            layer->overwrites.is_durable[i] = summary.overwrites[i].count;
    }
    pthread_mutex_unlock(&layer->lock);
    return rc;
}

int unsettled_save(struct integrity *layer, struct error *err)
{
    pthread_mutex_lock(&layer->saving);
    int rc = save(layer, err);
    pthread_mutex_unlock(&layer->saving);
    return rc;
}

static bool covers(const struct region_set *set, uint64_t first, uint64_t last)
{
    for (uint64_t region = first; region <= last; region++)
        if (!region_is_in(set, region))
            return false;
    return true;
}

static void unsettle(struct integrity *layer, uint64_t first, uint64_t last)
{
    ASSERT_LOCKED(&layer->lock);
    struct unsettled *unsettled = &layer->unsettled;
    uint64_t widest = region_count(layer) / LEAST_PIECES;
    if (++unsettled->misses > FREE_MISSES && UINT64_C(2) << unsettled->reach <= widest)
        unsettled->reach++;
    uint64_t piece = UINT64_C(1) << unsettled->reach;
    uint64_t end = min_u64(round_down(last, piece) + piece, region_count(layer));
    for (uint64_t region = round_down(first, piece); region < end; region++)
        region_add(&layer->summary.unsettled, region);
    layer->needs_upkeep = true;
}

/* Waits for the overwrites in progress, makes all of them durable, and drops their ranges. New ones
 * are held back, or a few busy ranges could keep every place for ever. It is called and returns
 * with the lock held. */
static int make_room(struct integrity *layer, struct error *err)
{
    struct overwrites *overwrites = &layer->overwrites;
    overwrites->is_making_room = true;
    while (overwrites->active)
        pthread_cond_wait(&overwrites->changed, &layer->lock);
    pthread_mutex_unlock(&layer->lock);
    int rc = unsettled_flush(layer, err);
    if (!rc)
        rc = block_flush(layer->table, err);
    pthread_mutex_lock(&layer->saving);
    pthread_mutex_lock(&layer->lock);
    if (!rc)
        overwrites_drop_idle(layer, UINT64_MAX);
    pthread_mutex_unlock(&layer->saving);
    overwrites->is_making_room = false;
    pthread_cond_broadcast(&overwrites->changed);
    return rc;
}

/* It is called and returns with the lock held. */
static int enter_overwrite_range(struct integrity *layer, struct intent *intent, struct error *err)
{
    struct overwrites *overwrites = &layer->overwrites;
    while (overwrites->is_making_room)
        pthread_cond_wait(&overwrites->changed, &layer->lock);
    intent->place = overwrites_cover(layer, intent->first, intent->end);
    if (intent->place == NO_RANGE) {
        if (make_room(layer, err))
            return err->code;
        intent->place = overwrites_cover(layer, intent->first, intent->end);
    }
    assert(intent->place != NO_RANGE);
    overwrites->uses[intent->place].active++;
    overwrites->active++;
    return 0;
}

static uint64_t first_region(const struct integrity *layer, const struct intent *intent)
{
    return intent->first / layer->region_blocks;
}

static uint64_t last_region(const struct integrity *layer, const struct intent *intent)
{
    return (intent->end - 1) / layer->region_blocks;
}

/* Whether the summary on the disk already allows the change. */
static bool is_announced(const struct integrity *layer, const struct intent *intent)
{
    return covers(&layer->unsettled.durable, first_region(layer, intent),
                  last_region(layer, intent)) &&
           (intent->place == NO_RANGE || layer->overwrites.is_durable[intent->place]);
}

int unsettled_enter(struct integrity *layer, struct intent *intent, struct error *err)
{
    assert(layer->writable && intent->first < intent->end && intent->end <= layer->blocks);
    uint64_t low = first_region(layer, intent), high = last_region(layer, intent);
    intent->place = NO_RANGE;
    pthread_mutex_lock(&layer->lock);
    if (intent->overwrites && enter_overwrite_range(layer, intent, err)) {
        pthread_mutex_unlock(&layer->lock);
        return err->code;
    }
    layer->unsettled.active++;
    for (uint64_t region = low; region <= high; region++)
        layer->unsettled.regions[region].active++;
    bool ready = is_announced(layer, intent);
    if (!ready && !covers(&layer->summary.unsettled, low, high))
        unsettle(layer, low, high);
    pthread_mutex_unlock(&layer->lock);
    if (ready)
        return 0;

    pthread_mutex_lock(&layer->saving);
    pthread_mutex_lock(&layer->lock);
    ready = is_announced(layer, intent); /* Another thread may have saved while we waited. */
    pthread_mutex_unlock(&layer->lock);
    int rc = ready ? 0 : save(layer, err);
    pthread_mutex_unlock(&layer->saving);
    if (rc)
        unsettled_leave(layer, intent);
    return rc;
}

static void end_use(struct use *use, uint64_t time)
{
    assert(use->active % KEPT);
    use->active--;
    use->ended = time;
}

void unsettled_leave(struct integrity *layer, const struct intent *intent)
{
    struct unsettled *unsettled = &layer->unsettled;
    struct overwrites *overwrites = &layer->overwrites;
    uint64_t low = first_region(layer, intent), high = last_region(layer, intent);
    pthread_mutex_lock(&layer->lock);
    unsettled->active--;
    unsettled->last_end = unsettled->clock;
    for (uint64_t region = low; region <= high; region++)
        end_use(&unsettled->regions[region], unsettled->clock);
    if (intent->place != NO_RANGE) {
        end_use(&overwrites->uses[intent->place], unsettled->clock);
        if (!--overwrites->active && overwrites->is_making_room)
            pthread_cond_broadcast(&overwrites->changed);
    }
    pthread_mutex_unlock(&layer->lock);
}

void unsettled_keep(struct integrity *layer, const struct intent *intent)
{
    uint64_t low = first_region(layer, intent), high = last_region(layer, intent);
    pthread_mutex_lock(&layer->lock);
    for (uint64_t region = low; region <= high; region++)
        layer->unsettled.regions[region].active |= KEPT;
    if (intent->place != NO_RANGE)
        overwrites_keep(layer, intent->place);
    pthread_mutex_unlock(&layer->lock);
}

int unsettled_flush(struct integrity *layer, struct error *err)
{
    struct unsettled *unsettled = &layer->unsettled;
    pthread_mutex_lock(&layer->lock);
    uint64_t began = ++unsettled->clock;
    uint32_t tick = layer->tick;
    pthread_mutex_unlock(&layer->lock);
    if (block_flush(layer->data, err))
        return err->code;
    pthread_mutex_lock(&layer->lock);
    unsettled->flushed = max_u64(unsettled->flushed, began);
    layer->flushed_tick = (uint32_t)max_u64(layer->flushed_tick, tick);
    unsettled->unflushed = 0;
    pthread_mutex_unlock(&layer->lock);
    return 0;
}

/* The regions that must stay unsettled: those in a piece that has changed since `horizon`, and
 * those under an overwrite range. */
static struct region_set regions_in_use(struct integrity *layer, uint64_t horizon)
{
    ASSERT_LOCKED(&layer->lock);
    const struct unsettled *unsettled = &layer->unsettled;
    struct region_set used = {0};
    uint64_t piece = UINT64_C(1) << unsettled->reach, count = region_count(layer);
    for (uint64_t start = 0; start < count; start += piece) {
        uint64_t end = min_u64(start + piece, count);
        bool busy = false;
        for (uint64_t region = start; region < end && !busy; region++)
            busy = is_in_use(unsettled->regions[region], horizon);
        for (uint64_t region = start; busy && region < end; region++)
            region_add(&used, region);
    }
    overwrites_add_regions(layer, &used);
    intersect(&used, &layer->summary.unsettled);
    return used;
}

/* Records the disks' times of modification, by which the next start notices an edit. They cannot
 * move meanwhile: every region is settled, so a change would have to wait for `saving`. */
static void renew_mtimes(struct integrity *layer)
{
    ASSERT_LOCKED(&layer->saving);
    const struct integrity_options *options = &layer->options;
    for (size_t disk = 0; options->mtime && disk < options->disk_count; disk++) {
        uint64_t mtime = options->mtime(options->context, disk);
        pthread_mutex_lock(&layer->lock);
        layer->unsaved |= layer->summary.disks[disk].mtime != mtime;
        layer->summary.disks[disk].mtime = mtime;
        pthread_mutex_unlock(&layer->lock);
    }
}

/* Settles what has not changed since `horizon`. The data of earlier changes must be durable; this
 * makes their sums durable too. */
static int settle_idle(struct integrity *layer, uint64_t horizon, bool renews_mtimes,
                       struct error *err)
{
    struct region_set *current = &layer->summary.unsettled;
    pthread_mutex_lock(&layer->lock);
    struct region_set used = regions_in_use(layer, horizon);
    bool due = renews_mtimes || layer->unsaved || overwrites_any_idle(layer, horizon) ||
               memcmp(&used, current, sizeof used) != 0;
    pthread_mutex_unlock(&layer->lock);
    if (!due)
        return 0;
    if (block_flush(layer->table, err))
        return err->code;

    pthread_mutex_lock(&layer->saving);
    pthread_mutex_lock(&layer->lock);
    overwrites_drop_idle(layer, horizon);
    used = regions_in_use(layer, horizon);
    bool shrunk = memcmp(&used, current, sizeof used) != 0;
    *current = used;
    intersect(&layer->unsettled.durable, &used);
    pthread_mutex_unlock(&layer->lock);
    if (is_empty(&used) && (shrunk || renews_mtimes))
        renew_mtimes(layer);
    pthread_mutex_lock(&layer->lock);
    due = shrunk || layer->unsaved;
    pthread_mutex_unlock(&layer->lock);
    int rc = due ? save(layer, err) : 0;
    if (!rc && due && is_empty(&used)) /* Fill both slots, so that damage to one is harmless. */
        rc = save(layer, err);
    pthread_mutex_unlock(&layer->saving);
    return rc;
}

/* Returns whether the summary should be saved, so that a crash does not take old entries for fresh.
 */
static bool advance_tick(struct integrity *layer)
{
    ASSERT_LOCKED(&layer->lock);
    const struct unsettled *unsettled = &layer->unsettled;
    layer->tick++;
    if (!unsettled->active && unsettled->last_end < unsettled->flushed)
        layer->flushed_tick = layer->tick;
    return !layer->any_suspect && !is_empty(&layer->summary.unsettled) &&
           layer->flushed_tick - layer->summary.fresh_since >= FRESH_SWEEPS;
}

int unsettled_sweep(struct integrity *layer, struct error *err)
{
    struct unsettled *unsettled = &layer->unsettled;
    pthread_mutex_lock(&layer->lock);
    uint64_t before = unsettled->swept;
    unsettled->swept = ++unsettled->clock;
    unsettled->quiet = unsettled->last_end < before ? unsettled->quiet + 1 : 0;
    bool waiting =
        !is_empty(&layer->summary.unsettled) && unsettled->last_end >= unsettled->flushed;
    unsettled->unflushed = waiting ? unsettled->unflushed + 1 : 0;
    bool overdue =
        waiting && (unsettled->quiet >= QUIET_SWEEPS || unsettled->unflushed >= BUSY_SWEEPS);
    if (unsettled->quiet)
        unsettled->reach /= 2;
    else if (unsettled->misses < FREE_MISSES && unsettled->reach)
        unsettled->reach--;
    unsettled->misses = 0;
    layer->overwrites.earlier_misses = layer->overwrites.misses;
    layer->overwrites.misses = 0;
    bool needs_saving = advance_tick(layer);
    pthread_mutex_unlock(&layer->lock);
    if (needs_saving && unsettled_save(layer, err))
        return err->code;
    if (overdue && unsettled_flush(layer, err))
        return err->code;
    pthread_mutex_lock(&layer->lock);
    uint64_t horizon = min_u64(before, unsettled->flushed);
    pthread_mutex_unlock(&layer->lock);
    return settle_idle(layer, horizon, false, err);
}

int unsettled_settle_all(struct integrity *layer, struct error *err)
{
    pthread_mutex_lock(&layer->lock);
    layer->tick++;
    bool any_unsettled = !is_empty(&layer->summary.unsettled);
    pthread_mutex_unlock(&layer->lock);
    if (any_unsettled && unsettled_flush(layer, err))
        return err->code;
    return settle_idle(layer, UINT64_MAX, true, err);
}

/* Moves the suspicion from the overwrite ranges into their pages, which frees the ranges for new
 * changes. If the table cannot take that, whole regions are suspect instead. */
static void store_suspicion(struct integrity *layer, const struct overwrite_range *ranges)
{
    ASSERT_LOCKED(&layer->saving); /* So no range is dropped before its pages are durable. */
    struct error ignored;
    int rc = 0;
    for (int i = 0; !rc && i < OVERWRITE_RANGES; i++)
        rc = table_store_suspicion(layer, ranges[i].first, ranges[i].first + ranges[i].count,
                                   &ignored);
    if (!rc)
        rc = block_flush(layer->table, &ignored);
    pthread_mutex_lock(&layer->lock);
    if (rc)
        layer->summary.lists_overwrites = false;
    layer->overwrites.are_suspect = false;
    pthread_mutex_unlock(&layer->lock);
}

bool unsettled_make_suspect(struct integrity *layer)
{
    struct summary *summary = &layer->summary;
    pthread_mutex_lock(&layer->saving);
    pthread_mutex_lock(&layer->lock);
    bool any = !is_empty(&summary->unsettled);
    for (size_t i = 0; i < sizeof summary->unsettled.bits; i++) {
        summary->suspect.bits[i] |= summary->unsettled.bits[i];
        summary->in_doubt.bits[i] |= summary->unsettled.bits[i];
    }
    if (any)
        summary->epoch = random_token();
    layer->epoch = summary->epoch;
    layer->any_suspect = !is_empty(&summary->suspect);
    layer->needs_upkeep = layer->needs_upkeep || layer->any_suspect;
    summary->lists_overwrites |= !layer->any_suspect;
    layer->overwrites.are_suspect = any;
    layer->crash_is_flushed = false;
    pthread_mutex_unlock(&layer->lock);
    if (any && layer->writable)
        store_suspicion(layer, summary->overwrites);
    pthread_mutex_unlock(&layer->saving);
    return any;
}
