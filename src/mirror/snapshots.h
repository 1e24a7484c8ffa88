/* A volume's snapshots, as its holder changes them on every copy. edit.c has the rules. */
#ifndef JBOD_MIRROR_SNAPSHOTS_H
#define JBOD_MIRROR_SNAPSHOTS_H

#include "delta/source.h"
#include "mirror/mirror.h"

/* start.c: a step of assembly, after any mirror_take_over. It loads the manifest, and a writer
 * finishes or undoes an edit that its predecessor began. */
int mirror_start_snapshots(struct mirror *mirror, bool writes, struct error *err);
/* Gives an empty manifest if the volume has never had a snapshot. */
int mirror_manifest(struct mirror *mirror, struct manifest *manifest, struct error *err);

/* cut.c */

struct cut {
    /* Its name, `is_temporary` and a random id are given. The rest is filled in, and so is the
     * second half of the id. */
    struct snapshot_entry snapshot;
    /* These two surround the moment, when all else is ready. `resume` follows only a `quiesce` that
     * succeeded, and if it fails there is no snapshot. */
    int (*quiesce)(void *context, struct error *err);
    int (*resume)(void *context, struct error *err);
    void *context;
};

/* These can be repeated: a snapshot that has been taken, or is gone, is no failure. EAGAIN means
 * that the copies are not ready yet, as after a crash. */
int mirror_take_snapshot(struct mirror *mirror, struct cut *cut, struct error *err);
int mirror_delete_snapshot(struct mirror *mirror, const struct id *snapshot, bool only_if_temporary,
                           struct error *err);

/* receive.c. These are for a holder that serves nobody, since the volume's data changes under it.
 * The JBODs must be large enough for the snapshot. */

int mirror_roll_back(struct mirror *mirror, const struct id *snapshot, struct error *err);
/* Whether the head reads differently from that snapshot, or with none from zeros. With
 * `has_only_received`, the layers between them came from the other pool, and are no writes. */
int mirror_was_written(struct mirror *mirror, const struct id *snapshot, bool has_only_received,
                       bool *differs, struct error *err);

struct reception {
    struct snapshot_entry snapshot; /* Its parent is the common snapshot, or none. */
    struct source *source;
    uint64_t limit; /* Bytes a second, or 0. */
    const atomic_bool *stopping;
    void (*progress)(void *context, uint64_t offset); /* From one thread at a time. */
    void *context;
    uint64_t sent; /* Filled in. */
};

/* Adds the snapshot, and rolls back to it. */
int mirror_receive(struct mirror *mirror, struct reception *reception, struct error *err);

/* scrub_snapshots.c: verifies every snapshot on every active copy. `go_on` is called between steps,
 * and may rest. */
int mirror_scrub_snapshots(struct mirror *mirror, struct scrub *scrub,
                           bool (*go_on)(struct scrub *scrub), struct error *err);

#endif
