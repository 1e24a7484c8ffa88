/* The part of a volume's report that is about its snapshots, and about what it was cloned from. */
#include "volume/internal.h"

#include "util/json.h"

#include <stdio.h>

static void put_text_or_null(json_object *object, const char *key, const char *text)
{
    if (text)
        json_put_text(object, key, text);
    else if (object)
        json_object_object_add(object, key, NULL);
}

static const char *name_of(const struct manifest *manifest, const struct id *id)
{
    const struct snapshot_entry *entry = manifest_find(manifest, id);
    while (entry && entry->is_temporary)
        entry = manifest_find(manifest, &entry->parent);
    return entry ? entry->name : NULL;
}

static void put_parent(struct census *census, const struct manifest *own, json_object *report)
{
    struct manifest manifest;
    struct error ignored;
    char text[VOLUME_NAME_SIZE + SNAPSHOT_NAME_SIZE] = "";
    for (size_t i = 0; !id_is_none(&own->origin) && i < census->count; i++) {
        struct volume *parent = census->volumes[i];
        if (id_equal(&parent->id, &own->origin_volume) && volume_exists(parent) &&
            !volume_load_manifest(census, parent, &manifest, &ignored) &&
            manifest_find(&manifest, &own->origin))
            snprintf(text, sizeof text, "%s@%s", parent->name,
                     manifest_find(&manifest, &own->origin)->name);
    }
    put_text_or_null(report, "parent", *text ? text : NULL);
}

/* One copy that is in sync speaks for all. */
static void ask_usage(struct census *census, struct volume *volume, const struct manifest *manifest,
                      uint64_t used[MANIFEST_PLACES])
{
    struct error ignored;
    for (size_t i = 0; manifest->count && i < volume->outline.count; i++) {
        struct peer *peer = census_peer_of(census, volume, &volume->outline.members[i]);
        struct peer_port port = port_of_peer(peer, volume);
        if (peer && volume->outline.members[i].state == COPY_IN_SYNC &&
            peer_has_copy(census, volume, peer) &&
            !port_usage(&port.port, manifest, used, &ignored))
            return;
    }
}

void report_family(struct census *census, struct volume *volume, json_object *report)
{
    struct manifest manifest;
    uint64_t used[MANIFEST_PLACES] = {0};
    struct error failure;
    if (volume_load_manifest(census, volume, &manifest, &failure)) {
        log_line(census->observer.warn, "%s: its snapshots cannot be listed: %s", volume->name,
                 failure.text);
        memset(&manifest, 0, sizeof manifest);
    }
    ask_usage(census, volume, &manifest, used);
    put_parent(census, &manifest, report);
    put_text_or_null(report, "base", name_of(&manifest, &manifest.base));
    json_object *rows = json_put(report, "snapshots", json_object_new_array());
    EACH_SNAPSHOT (entry, &manifest) {
        if (entry->is_temporary)
            continue;
        json_object *row = json_append(rows, json_object_new_object());
        json_put_text(row, "name", entry->name);
        json_put_id(row, "id", &entry->id);
        json_put_number(row, "created", (uint64_t)entry->created);
        json_put_number(row, "size", entry->size);
        json_put_number(row, "used", used[entry - manifest.entries]);
        put_text_or_null(row, "parent", name_of(&manifest, &entry->parent));
        json_put_flag(row, "received", entry->was_received);
    }
}
