/* Makes a volume read as one of its snapshots again. This process holds it meanwhile, which shows
 * that no cache and no filesystem still has the data that goes. */
#include "volume/internal.h"

#include "mirror/snapshots.h"

int channel_hold_for_size(struct channel *channel, uint64_t size, struct error *err)
{
    if (members_enlarge(channel->census, channel->volume, size, err) || channel_hold(channel, err))
        return error_nonzero(err->code);
    return 0;
}

static int roll_back(struct channel *channel, const struct snapshot_name *name, struct error *err)
{
    struct manifest manifest;
    const struct snapshot_entry *snapshot;
    if (volume_load_manifest(channel->census, channel->volume, &manifest, err) ||
        manifest_expect(&manifest, name, &snapshot, err) ||
        channel_hold_for_size(channel, snapshot->size, err) ||
        mirror_roll_back(array_volume_mirror(channel->stack->array), &snapshot->id, err))
        return error_nonzero(err->code);
    /* The last holder may serve reads from its cache until then. */
    writer_await_grace(&channel->stack->writer);
    return 0;
}

int volume_rollback(struct census *census, const struct snapshot_name *name, struct error *err)
{
    struct channel channel = {.census = census};
    int rc = snapshot_name_check(name->snapshot, err);
    if (!rc && !(rc = catalog_lock_and_find(census, name->volume, &channel.volume, err)) &&
        (rc = roll_back(&channel, name, err)))
        error_prepend(err, "cannot roll back %s", name->volume);
    if (!rc)
        log_line(census->observer.note, "volume %s now reads as its snapshot %s", name->volume,
                 name->snapshot);
    return catalog_conclude(&channel, rc);
}
