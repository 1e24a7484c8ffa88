/* A volume's manifest lists its snapshots. The volume's label names one manifest by its digest, so
 * a single label write decides which snapshots exist. docs/formats.md gives the bytes. */
#ifndef JBOD_WIRE_MANIFEST_H
#define JBOD_WIRE_MANIFEST_H

#include "util/error.h"
#include "util/id.h"
#include "wire/pool.h"

enum {
    MAX_VOLUME_SNAPSHOTS = 256,
    MANIFEST_PLACES = MAX_VOLUME_SNAPSHOTS + 16, /* The rest are for temporary snapshots. */
    SNAPSHOT_NAME_SIZE = VOLUME_NAME_SIZE,
    MANIFEST_MAX_SIZE = 32 * 1024,
};

struct snapshot_entry {
    struct id id;     /* The same id means the same bytes, on every server and in every pool. */
    struct id parent; /* The nearest snapshot of this volume that it descends from, or none. */
    char name[SNAPSHOT_NAME_SIZE];
    int64_t created; /* In seconds since 1970. */
    uint64_t size;
    bool is_temporary; /* An export has taken it for itself. Users do not see it. */
    bool was_received; /* It came by `volume copy`. */
    /* Of the base: between it and the head may lie a layer that was written here, and that no
     * snapshot names. Its take failed, or it was deleted. A rollback clears this. */
    bool hides_own_writes;
};

struct manifest {
    uint64_t rollback; /* Random, and new whenever the head is discarded. */
    struct id base;    /* The nearest of these snapshots that the head descends from, or none. */
    struct id origin_volume, origin; /* For a clone: the snapshot that it was made from. */
    size_t count;
    struct snapshot_entry entries[MANIFEST_PLACES]; /* Oldest first. */
};

#define EACH_SNAPSHOT(entry, manifest)                                                             \
    for (const struct snapshot_entry *(entry) = (manifest)->entries;                               \
         (entry) < (manifest)->entries + (manifest)->count; (entry)++)

/* NAME or NAME@SNAP, as people type it. */
struct snapshot_name {
    char volume[VOLUME_NAME_SIZE];
    char snapshot[SNAPSHOT_NAME_SIZE]; /* Empty if there is no @. */
};

int snapshot_name_check(const char *name, struct error *err);
int snapshot_name_parse(const char *text, struct snapshot_name *name, struct error *err);

/* These give NULL if there is none. The first does not find a temporary snapshot. */
const struct snapshot_entry *manifest_named(const struct manifest *manifest, const char *name);
const struct snapshot_entry *manifest_find(const struct manifest *manifest, const struct id *id);

/* Appends the entry, which becomes the base. It refuses a name in use, and one snapshot too many.
 */
int manifest_add(struct manifest *manifest, const struct snapshot_entry *entry, struct error *err);
/* What descended from the snapshot then descends from its parent. */
void manifest_remove(struct manifest *manifest, struct id id);

/* Returns the size. */
size_t manifest_encode(const struct manifest *manifest, uint8_t bytes[MANIFEST_MAX_SIZE]);
/* ENOTSUP means an unknown version, and EINVAL anything else. */
int manifest_decode(const uint8_t *bytes, size_t size, struct manifest *manifest,
                    struct error *err);
struct id manifest_digest(const struct manifest *manifest);

#endif
