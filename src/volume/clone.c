/* A clone is a new volume whose heads start on another's snapshot, so its copies go on the servers
 * that have that snapshot. From then on it owes nothing to its parent. */
#include "volume/internal.h"

#include <stdlib.h>

static bool has_snapshot(struct peer *peer, const struct volume *volume, const struct id *snapshot)
{
    struct peer_port port = port_of_peer(peer, volume);
    struct copy_layers layers;
    struct error ignored;
    bool has = !port_state(&port.port, &layers, &ignored) && copy_layers_find(&layers, snapshot);
    free(layers.anchors);
    return has;
}

int volume_clone(struct census *census, const struct snapshot_name *name, const char *clone,
                 struct error *err)
{
    struct volume *parent;
    struct snapshot_entry snapshot = {0};
    if (snapshot_name_check(name->snapshot, err) || volume_name_check(clone, err) ||
        volume_find_snapshot(census, name, &parent, &snapshot, err))
        return err->code;
    struct volume_order order = {clone, snapshot.size, parent->outline.copies,
                                 .origin = snapshot.id, .origin_volume = parent->id};
    for (size_t i = 0; i < parent->outline.count && order.on.count < order.copies; i++) {
        struct peer *peer = census_peer_of(census, parent, &parent->outline.members[i]);
        if (peer && peer->is_listed && peer_has_copy(census, parent, peer) &&
            has_snapshot(peer, parent, &snapshot.id))
            order.on.items[order.on.count++] = peer->address;
    }
    if (!order.on.count)
        return FAIL(err, ENXIO, "no listed server that has %s@%s answers", name->volume,
                    name->snapshot);
    return volume_create(census, &order, err);
}
