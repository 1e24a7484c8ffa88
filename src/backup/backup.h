/* Moves plain images into a pool and out of it. None of this passes through a volume's nbdkit.
 * Notes and progress go to the census's observer. */
#ifndef JBOD_BACKUP_BACKUP_H
#define JBOD_BACKUP_BACKUP_H

#include "volume/census.h"
#include "wire/layer.h"

struct import_order {
    const char *source; /* A file, a device, "-" or an NBD URI. */
    const char *name;
    uint32_t copies; /* 0 is the default. */
    uint64_t limit;  /* Bytes a second, or 0. */
    bool is_raw;     /* It is taken as it is, even if it starts like another format. */
};

int volume_import(struct census *census, const struct import_order *order, struct error *err);

struct export_order {
    struct snapshot_name name;
    const char *target; /* As a source above. */
    const char *since;  /* Optional: the snapshot that the target is an image of. */
    uint64_t limit;
    bool force, verify;
};

int volume_export(struct census *census, const struct export_order *order, struct error *err);

/* Calls `visit` for each range that differs, in order. `since` is optional. */
int volume_list_changes(struct census *census, const struct snapshot_name *name, const char *since,
                        void (*visit)(void *context, const struct run *run), void *context,
                        struct error *err);

#endif
