#include "wire/manifest.h"

#include "util/bytes.h"

#include <stdio.h>

enum {
    MANIFEST_VERSION = 1,
    START_SIZE = 4 + 8 + 3 * ID_SIZE + 4,
    ENTRY_SIZE = 2 * ID_SIZE + SNAPSHOT_NAME_SIZE + 8 + 8 + 1,
    IS_TEMPORARY = 1,
    WAS_RECEIVED = 2,
    HIDES_OWN_WRITES = 4,
};

_Static_assert(START_SIZE + MANIFEST_PLACES * ENTRY_SIZE <= MANIFEST_MAX_SIZE, "a manifest fits");

int snapshot_name_check(const char *name, struct error *err)
{
    if (!volume_name_check(name, err))
        return 0;
    return FAIL(err, EINVAL,
                "a snapshot's name has 1 to %d letters, digits, dots, dashes and underscores, and "
                "is no path, unlike '%.80s'",
                SNAPSHOT_NAME_SIZE - 1, name);
}

int snapshot_name_parse(const char *text, struct snapshot_name *name, struct error *err)
{
    char volume[2 * VOLUME_NAME_SIZE];
    const char *at = strchrnul(text, '@');
    snprintf(volume, sizeof volume, "%.*s", (int)(at - text), text);
    if (volume_name_check(volume, err) || (*at && snapshot_name_check(at + 1, err)))
        return error_nonzero(err->code);
    *name = (struct snapshot_name){0};
    memcpy(name->volume, volume, strlen(volume));
    if (*at)
        memcpy(name->snapshot, at + 1, strlen(at + 1));
    return 0;
}

const struct snapshot_entry *manifest_named(const struct manifest *manifest, const char *name)
{
    EACH_SNAPSHOT (entry, manifest)
        if (!entry->is_temporary && strcmp(entry->name, name) == 0)
            return entry;
    return NULL;
}

const struct snapshot_entry *manifest_find(const struct manifest *manifest, const struct id *id)
{
    EACH_SNAPSHOT (entry, manifest)
        if (id_equal(&entry->id, id))
            return entry;
    return NULL;
}

int manifest_add(struct manifest *manifest, const struct snapshot_entry *entry, struct error *err)
{
    size_t alike = 0;
    EACH_SNAPSHOT (other, manifest)
        alike += other->is_temporary == entry->is_temporary;
    if (manifest_find(manifest, &entry->id) ||
        (!entry->is_temporary && manifest_named(manifest, entry->name)))
        return FAIL(err, EEXIST,
                    "snapshot %s exists already; choose another name, or delete that one first",
                    entry->name);
    if (entry->is_temporary && alike >= MANIFEST_PLACES - MAX_VOLUME_SNAPSHOTS)
        return FAIL(err, EBUSY, "too many exports are starting at once; try again in a minute");
    if (alike >= MAX_VOLUME_SNAPSHOTS || manifest->count == MANIFEST_PLACES)
        return FAIL(err, EMLINK, "a volume has at most %d snapshots; delete one first",
                    MAX_VOLUME_SNAPSHOTS);
    manifest->entries[manifest->count++] = *entry;
    manifest->base = entry->id;
    return 0;
}

void manifest_remove(struct manifest *manifest, struct id id)
{
    const struct snapshot_entry *gone = manifest_find(manifest, &id);
    if (!gone)
        return;
    struct id parent = gone->parent;
    bool had_own_writes =
        id_equal(&manifest->base, &id) && (!gone->was_received || gone->hides_own_writes);
    size_t kept = 0;
    for (size_t i = 0; i < manifest->count; i++) {
        struct snapshot_entry entry = manifest->entries[i];
        if (id_equal(&entry.parent, &id))
            entry.parent = parent;
        entry.hides_own_writes |= had_own_writes && id_equal(&entry.id, &parent);
        if (!id_equal(&entry.id, &id))
            manifest->entries[kept++] = entry;
    }
    manifest->count = kept;
    if (id_equal(&manifest->base, &id))
        manifest->base = parent;
}

size_t manifest_encode(const struct manifest *manifest, uint8_t bytes[MANIFEST_MAX_SIZE])
{
    uint8_t *at = bytes;
    put_number(&at, 4, MANIFEST_VERSION);
    put_number(&at, 8, manifest->rollback);
    put_bytes(&at, ID_SIZE, &manifest->base);
    put_bytes(&at, ID_SIZE, &manifest->origin_volume);
    put_bytes(&at, ID_SIZE, &manifest->origin);
    put_number(&at, 4, manifest->count);
    EACH_SNAPSHOT (entry, manifest) {
        put_bytes(&at, ID_SIZE, &entry->id);
        put_bytes(&at, ID_SIZE, &entry->parent);
        put_text(&at, SNAPSHOT_NAME_SIZE, entry->name);
        put_number(&at, 8, (uint64_t)entry->created);
        put_number(&at, 8, entry->size);
        put_number(&at, 1,
                   (entry->is_temporary ? IS_TEMPORARY : 0) |
                       (entry->was_received ? WAS_RECEIVED : 0) |
                       (entry->hides_own_writes ? HIDES_OWN_WRITES : 0));
    }
    return (size_t)(at - bytes);
}

/* A parent must come before its child, so no walk from child to parent can go round. */
static bool decode_entry(const uint8_t **at, struct manifest *manifest)
{
    struct snapshot_entry *entry = &manifest->entries[manifest->count];
    struct error ignored;
    get_bytes(at, ID_SIZE, &entry->id);
    get_bytes(at, ID_SIZE, &entry->parent);
    get_text(at, SNAPSHOT_NAME_SIZE, entry->name);
    entry->created = (int64_t)get_number(at, 8);
    entry->size = get_number(at, 8);
    uint64_t flags = get_number(at, 1);
    entry->is_temporary = flags & IS_TEMPORARY;
    entry->was_received = flags & WAS_RECEIVED;
    entry->hides_own_writes = flags & HIDES_OWN_WRITES;
    return !id_is_none(&entry->id) && !manifest_find(manifest, &entry->id) &&
           (id_is_none(&entry->parent) || manifest_find(manifest, &entry->parent)) &&
           !snapshot_name_check(entry->name, &ignored) && entry->created >= 0 && entry->size &&
           entry->size <= MAX_VOLUME_SIZE && entry->size % VOLUME_BLOCK == 0;
}

int manifest_decode(const uint8_t *bytes, size_t size, struct manifest *manifest, struct error *err)
{
    const uint8_t *at = bytes;
    if (size < START_SIZE)
        return FAIL(err, EINVAL, "the list of snapshots is cut short");
    unsigned version = (unsigned)get_number(&at, 4);
    if (version != MANIFEST_VERSION)
        return FAIL(err, ENOTSUP,
                    "the list of snapshots has format version %u, which is unknown to this release",
                    version);
    manifest->rollback = get_number(&at, 8);
    get_bytes(&at, ID_SIZE, &manifest->base);
    get_bytes(&at, ID_SIZE, &manifest->origin_volume);
    get_bytes(&at, ID_SIZE, &manifest->origin);
    uint64_t count = get_number(&at, 4);
    bool is_sound = count <= MANIFEST_PLACES && size == START_SIZE + count * ENTRY_SIZE;
    for (manifest->count = 0; is_sound && manifest->count < count; manifest->count++)
        is_sound = decode_entry(&at, manifest);
    if (is_sound && (id_is_none(&manifest->base) || manifest_find(manifest, &manifest->base)))
        return 0;
    manifest->count = 0;
    return FAIL(err, EINVAL, "the list of snapshots is impossible");
}

struct id manifest_digest(const struct manifest *manifest)
{
    uint8_t bytes[MANIFEST_MAX_SIZE];
    return id_derive(bytes, manifest_encode(manifest, bytes));
}
