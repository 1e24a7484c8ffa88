/* The layer's background thread. It has two jobs.
 *
 * Once a second it sweeps, so that regions settle when their writes have ended.
 *
 * After a crash it examines the suspect regions. Damage to a suspect block would go unnoticed, so
 * the thread reads each without waiting for a client to. That leaves the block with a sum that
 * matches, and later damage is caught again. After a disk came back blank it reads every block that
 * has a page, to record which are damaged. */
#include "integrity/internal.h"

#include <inttypes.h>

enum {
    SWEEP_MS = 1000,
    EXAMINE_MS =
        20, /* It examines for this long, and then leaves the disks to clients for as long. */
};

/* Ends the suspicion of a region that has been examined, unless there was a crash since. */
static int end_suspicion(struct integrity *layer, uint64_t region, struct error *err)
{
    struct summary *summary = &layer->summary;
    if (block_flush(layer->table, err))
        return err->code;
    pthread_mutex_lock(&layer->lock);
    if (summary->epoch == layer->examining_epoch) {
        region_remove(&summary->suspect, region);
        layer->any_suspect = !is_all_zero(&summary->suspect, sizeof summary->suspect);
        /* Every change since the start is listed, even if the ones before it were not. */
        summary->lists_overwrites |= !layer->any_suspect && !layer->overwrites.has_overflowed;
        layer->unsaved = true;
    }
    pthread_mutex_unlock(&layer->lock);
    uint64_t first = region * layer->region_blocks;
    struct block_range doubt; /* The query takes a region with no doubt out of `in_doubt`. */
    return query_doubt(layer, first, layer->examined, &doubt, err);
}

static int examine_next(struct integrity *layer, struct error *err)
{
    uint64_t first = layer->examined, region = first / layer->region_blocks;
    uint64_t end = min_u64((region + 1) * layer->region_blocks, layer->blocks), run = end - first;
    pthread_mutex_lock(&layer->lock);
    bool suspect = region_is_in(&layer->summary.suspect, region);
    pthread_mutex_unlock(&layer->lock);
    /* `run` becomes the number of blocks that need no reading. */
    if (suspect && query_vacant_run(layer, first, end, &run, err))
        return err->code;
    if (!suspect && layer->blanked && table_absent_run(layer, first, end, &run, err))
        return err->code;
    struct block_sum sums[GROUP_BLOCKS];
    if (!run && verify_sums(layer, first, run = group_share(first, end), false, false, sums, err))
        return err->code;
    layer->examined += run;
    int rc = suspect && layer->examined == end ? end_suspicion(layer, region, err) : 0;
    if (rc)
        layer->examined = first;
    return rc;
}

static int finish_examination(struct integrity *layer, struct error *err)
{
    pthread_mutex_lock(&layer->lock);
    if (layer->summary.epoch == layer->examining_epoch) {
        layer->blanked = layer->summary.blanked = false;
        layer->unsaved = true;
    }
    pthread_mutex_unlock(&layer->lock);
    struct block_range doubt;
    if (query_doubt(layer, 0, layer->blocks, &doubt, err))
        return err->code;
    if (doubt.length)
        log_line(layer->options.log,
                 "some blocks, the first at offset %" PRIu64 ", were changing at a crash and are "
                 "served as they were found; a scrub accepts them, or compares them in a mirror",
                 doubt.offset);
    return 0;
}

static int examine(struct integrity *layer, struct error *err)
{
    for (int64_t until = now_ms() + EXAMINE_MS; now_ms() < until && !layer->upkeep.stopping;) {
        if (layer->examining_epoch != layer->epoch) {
            layer->examining_epoch = layer->epoch;
            layer->examined = 0;
        }
        if (layer->examined < layer->blocks && examine_next(layer, err))
            return err->code;
        if (layer->examined == layer->blocks)
            return finish_examination(layer, err);
    }
    return 0;
}

static bool has_examined(const struct integrity *layer)
{
    if (layer->examining_epoch == layer->epoch)
        return layer->examined == layer->blocks;
    return !layer->any_suspect && !layer->blanked;
}

/* A failure leaves more unsettled or suspect than need be, and the next step tries again. */
static int64_t step(void *argument)
{
    struct integrity *layer = argument;
    struct error ignored;
    if (now_ms() >= layer->next_sweep) {
        unsettled_sweep(layer, &ignored);
        layer->next_sweep = now_ms() + SWEEP_MS;
    }
    if (!has_examined(layer) && !examine(layer, &ignored))
        return EXAMINE_MS;
    int64_t rest = layer->next_sweep - now_ms();
    return rest > 0 ? rest : 0;
}

void upkeep_init(struct integrity *layer)
{
    pthread_mutex_init(&layer->starting, NULL);
    routine_init(&layer->upkeep, step, layer);
}

void upkeep_ensure(struct integrity *layer)
{
    if (layer->upkeep.running || !layer->needs_upkeep || !layer->writable)
        return;
    struct error ignored;
    pthread_mutex_lock(&layer->starting);
    if (!layer->upkeep.running)
        routine_start(&layer->upkeep, &ignored);
    pthread_mutex_unlock(&layer->starting);
}

void upkeep_stop(struct integrity *layer)
{
    pthread_mutex_lock(&layer->starting);
    routine_stop(&layer->upkeep);
    layer->upkeep.stopping = false;
    pthread_mutex_unlock(&layer->starting);
}
