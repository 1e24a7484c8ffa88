/* One run of a recurring backup: a snapshot, its copy in another pool, and retention in both. It
 * keeps no state of its own, so any host may run the next. */
#ifndef JBOD_BACKUP_SCHEDULE_H
#define JBOD_BACKUP_SCHEDULE_H

#include "volume/snapshots.h"

/* Beside those that are kept, a volume needs places for the common snapshot and for the next. */
enum { MAX_KEPT_BACKUPS = MAX_VOLUME_SNAPSHOTS - 2 };

struct backup_order {
    struct copy_order copy; /* Its name has no snapshot. */
    const char *prefix;
    uint32_t keep, to_keep; /* How many with that prefix stay here, and there. 0 keeps them all. */
    bool no_freeze;
    struct target target; /* The other pool, which is not asked until the snapshot is taken. */
    const struct address_list *servers;
};

/* The newest snapshot that both pools have is never deleted, since the next copy builds on it. If
 * the copy fails and that snapshot cannot be told, none is. */
int volume_back_up(struct census *census, const struct backup_order *order, struct error *err);

#endif
