/* Reads a volume's list of snapshots from its servers, with no claim. */
#include "volume/internal.h"

#include <stdlib.h>

static int ask_members(struct census *census, struct volume *volume, struct manifest *manifest,
                       struct error *err)
{
    int rc = FAIL(err, ENXIO, "none of its copies answers");
    EACH_PEER (peer, census) {
        struct peer_port port = port_of_peer(peer, volume);
        if (rc && peer_has_copy(census, volume, peer))
            rc = port_manifest(&port.port, &volume->outline.manifest, manifest, err);
    }
    EACH_PEER (peer, census) {
        struct peer_port port = port_of_peer(peer, volume);
        if (rc && peer->link && sighting_of(census, volume, peer)->size == VOLUME_HEADER_SIZE)
            rc = port_manifest(&port.port, &volume->outline.manifest, manifest, err);
    }
    return rc;
}

/* Only stale copies answer. What they have is still those snapshots, though maybe not all. */
static int ask_newest_copy(struct census *census, struct volume *volume, struct manifest *manifest,
                           struct error *err)
{
    struct peer *newest = NULL;
    EACH_PEER (peer, census)
        if (peer_has_copy(census, volume, peer) &&
            (!newest || sighting_of(census, volume, peer)->events >
                            sighting_of(census, volume, newest)->events))
            newest = peer;
    if (!newest)
        return FAIL(err, ENXIO, "none of its copies answers");
    struct peer_port port = port_of_peer(newest, volume);
    struct copy_layers layers;
    int rc = port_state(&port.port, &layers, err);
    free(layers.anchors);
    if (!rc && id_is_none(&layers.settled))
        rc = FAIL(err, ENXIO, "no copy that has its snapshots answers");
    if (rc || (rc = port_manifest(&port.port, &layers.settled, manifest, err)))
        return rc;
    log_line(census->observer.warn,
             "%s: only a stale copy answers, so its snapshots are those of an earlier time",
             volume->name);
    return 0;
}

/* Its holder may have changed the snapshots since the census. */
int volume_load_manifest(struct census *census, struct volume *volume, struct manifest *manifest,
                         struct error *err)
{
    enum { MAX_TRIES = 10 };
    memset(manifest, 0, sizeof *manifest);
    for (int tries = 0; tries < MAX_TRIES; tries++) {
        struct id digest = volume->outline.manifest;
        if (id_is_none(&digest) || !ask_members(census, volume, manifest, err))
            return 0;
        if (census_refresh(census, volume, err))
            return err->code;
        if (id_equal(&digest, &volume->outline.manifest))
            break;
    }
    return ask_newest_copy(census, volume, manifest, err);
}

int manifest_expect(const struct manifest *manifest, const struct snapshot_name *name,
                    const struct snapshot_entry **entry, struct error *err)
{
    if ((*entry = manifest_named(manifest, name->snapshot)))
        return 0;
    return FAIL(err, ENOENT,
                "volume %s has no snapshot %s; 'jbodctl volume tree' shows those that it has",
                name->volume, name->snapshot);
}

int volume_find_snapshot(struct census *census, const struct snapshot_name *name,
                         struct volume **volume, struct snapshot_entry *snapshot, struct error *err)
{
    struct manifest manifest;
    const struct snapshot_entry *entry;
    if (census_find(census, name->volume, volume, err))
        return error_nonzero(err->code);
    if (!*name->snapshot)
        return 0;
    if (volume_load_manifest(census, *volume, &manifest, err))
        return FAIL_WITHIN(err, "volume %s", name->volume);
    if (manifest_expect(&manifest, name, &entry, err))
        return ENOENT;
    *snapshot = *entry;
    return 0;
}

int volume_check_unread(struct census *census, struct volume *volume, struct error *err)
{
    EACH_PEER (peer, census) {
        struct peer_port port = port_of_peer(peer, volume);
        if (!id_is_none(&volume->outline.manifest) && peer_has_copy(census, volume, peer) &&
            port_order(&port.port, (struct layer_request){.op = LAYER_READERS}, err) == EBUSY)
            return EBUSY;
    }
    return 0;
}
