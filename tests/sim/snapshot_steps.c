/* Snapshots, each with a backup program that reads it while the export goes on changing. */
#include "cluster.h"
#include "os/dice.h"
#include "os/libc.h"
#include "os/trace.h"
#include "paths.h"
#include "snapshot/snapshots.h"
#include "steps.h"

#include <inttypes.h>

struct snapshot {
    struct nbdkit *nbdkit;
    struct block *block;
    char name[24];
    moment start, end;
};

static bool ask(const struct snapshot *snapshot, enum block_op op, uint64_t offset, uint64_t length,
                void *data)
{
    struct error err;
    int rc = op == BLOCK_EXTENT ? block_find_extent(snapshot->block, offset, length, data, &err)
                                : block_do(snapshot->block, op, offset, length, data, &err);
    TRACE("read %s %" PRIu64 "+%" PRIu64 ": %s", snapshot->name, offset, length,
          rc ? err.text : "done");
    paths_count(rc ? TALLY_FAILED_SNAPSHOT_READS : TALLY_SNAPSHOT_READS);
    if (rc && cluster.plan.patient && snapshot->nbdkit->view->retains &&
        !snapshot->nbdkit->saw_damage)
        violation("needless failure: a snapshot cannot be read: %s", err.text);
    return !rc;
}

/* Twice, with changes in between. A failed change leaves its range free to vary. */
static void check_range(const struct snapshot *snapshot, uint64_t offset, uint64_t length)
{
    const struct view *view = snapshot->nbdkit->view;
    char *first = own_alloc(2 * length), *second = first + length;
    struct block_extent extent;
    bool has_first = ask(snapshot, BLOCK_READ, offset, length, first);
    if (has_first)
        model_check_past(view, snapshot->start, snapshot->end, offset, length, first);
    wait_for(&snapshot->nbdkit->budget, now + any_scale(MS, SECOND));
    if (ask(snapshot, BLOCK_EXTENT, offset, length, &extent) && extent.hole)
        model_check_past(view, snapshot->start, snapshot->end, offset,
                         round_down(extent.length, CELL), NULL);
    if (ask(snapshot, BLOCK_READ, offset, length, second)) {
        model_check_past(view, snapshot->start, snapshot->end, offset, length, second);
        if (has_first && !snapshot->nbdkit->has_failed_a_request && !view->read_only &&
            !snapshot->nbdkit->saw_damage && memcmp(first, second, length) != 0)
            violation("a snapshot changes, within %" PRIu64 "+%" PRIu64, offset, length);
    }
    sim_free(first);
}

static void *back_up(void *argument)
{
    struct snapshot snapshot = {.nbdkit = argument, .start = model_now()};
    struct block *layer = snapshot.nbdkit->snapshots;
    struct error err;
    snprintf(snapshot.name, sizeof snapshot.name, "s%" PRId64, snapshot.start);
    TRACE("jbodctl snapshot %s", snapshot.name);
    int rc = snapshots_take(layer, snapshot.name, &err);
    snapshot.end = model_now();
    if (!rc && !snapshots_hold(layer, snapshot.name, &snapshot.block, &err)) {
        uint64_t size = snapshot.block->size;
        for (unsigned left = 1 + below(6); left && !self->process->terminating; left--) {
            uint64_t offset = one_in(2) ? 0 : below(size / CELL) * (uint64_t)CELL;
            check_range(&snapshot, offset, min_u64(size - offset, 64 * KIB));
        }
        block_close(snapshot.block);
    }
    if (!rc && !one_in(4) && snapshots_delete(layer, snapshot.name, &err))
        violation("a snapshot cannot be deleted: %s", err.text);
    snapshot.nbdkit->backups--;
    wake_all(self->process, snapshot.nbdkit);
    return NULL;
}

static bool take_snapshot(void)
{
    struct nbdkit *nbdkit = cluster.newest;
    if (!is_serving(nbdkit) || !nbdkit->snapshots)
        return false;
    nbdkit->backups++;
    return thread_spawn(nbdkit->process, back_up, nbdkit);
}

static bool toggle_full(void)
{
    struct nbdkit *nbdkit = cluster.newest;
    if (!is_serving(nbdkit) || !nbdkit->backups || cluster.plan.patient)
        return false;
    struct disk_health *disk = &nbdkit->process->host->disk;
    disk->full = !disk->full;
    TRACE("the snapshots' directory %s", disk->full ? "is full" : "has room");
    return true;
}

const struct step SNAPSHOT_STEPS[] = {
    {"snapshot", 15, take_snapshot},
    {"fill-snapshots", 5, toggle_full},
    {0},
};
