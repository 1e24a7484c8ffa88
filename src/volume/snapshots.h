/* What an operator can do with a volume's snapshots. One label decides each command, so one that
 * was cut short has happened or has not. */
#ifndef JBOD_VOLUME_SNAPSHOTS_H
#define JBOD_VOLUME_SNAPSHOTS_H

#include "volume/census.h"
#include "volume/reader.h"
#include "wire/manifest.h"

/* manifests.c */

/* Gives the snapshots as the newest label that the census saw has them. It needs no holder. */
int volume_load_manifest(struct census *census, struct volume *volume, struct manifest *manifest,
                         struct error *err);
/* Finds the volume, and its snapshot if the name has one. ENOENT means that either is unknown. */
int volume_find_snapshot(struct census *census, const struct snapshot_name *name,
                         struct volume **volume, struct snapshot_entry *snapshot,
                         struct error *err);

/* snapshots.c */

struct snapshot_order {
    struct snapshot_name name;
    /* In place of `name.snapshot`: it is named PREFIX-20261225T031500Z, with ".2" and so on if
     * that is taken. */
    const char *prefix;
    uint32_t keep; /* With `prefix`, and unless 0: the oldest so named beyond these are deleted. */
    bool no_freeze;
};

/* `taken` is optional. */
int volume_snapshot(struct census *census, const struct snapshot_order *order,
                    struct snapshot_entry *taken, struct error *err);
/* Whether volume_snapshot could have made that name from that prefix. */
bool snapshot_has_prefix(const char *name, const char *prefix);
int snapshot_prefix_check(const char *prefix, struct error *err);
int volume_delete_snapshot(struct census *census, const struct snapshot_name *name,
                           struct error *err);
/* Opens and starts a reader of the volume as it is now. Its snapshot has no name, and the servers
 * free it when the reader ends, however that happens. */
int volume_read_present(struct census *census, struct volume *volume, int64_t reconnect_ms,
                        struct reader **reader, struct error *err);

/* rollback.c */
int volume_rollback(struct census *census, const struct snapshot_name *name, struct error *err);

/* clone.c */
int volume_clone(struct census *census, const struct snapshot_name *name, const char *clone,
                 struct error *err);

/* copy.c */

struct copy_order {
    struct snapshot_name name;
    const char *as;  /* The volume's name in the other pool, or NULL for the same. */
    uint32_t copies; /* If it is new there; 0 is the default. */
    uint64_t limit;  /* Bytes a second, or 0. */
    bool force;
};

/* Notes and progress go to the observer of `to`. */
int volume_copy(struct census *from, struct census *to, const struct copy_order *order,
                struct error *err);

#endif
