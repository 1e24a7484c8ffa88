/* What an operator can do with a pool. Each command is a series of steps that the servers make
 * durable one by one, so one that was cut short leaves a state that a repeat, or pool_repair,
 * brings to its end. */
#ifndef JBOD_VOLUME_COMMANDS_H
#define JBOD_VOLUME_COMMANDS_H

#include "volume/census.h"

struct volume_order {
    const char *name;
    uint64_t size;          /* It is rounded up to whole blocks, as for volume_grow. */
    uint32_t copies;        /* 0 is the default. */
    struct address_list on; /* The servers for the copies, or for some of them. */
    /* For a clone: the snapshot that it starts as, which those servers have, and its volume. */
    struct id origin, origin_volume;
};

/* create.c */
int volume_create(struct census *census, const struct volume_order *order, struct error *err);

/* names.c */
int volume_rename(struct census *census, const char *old, const char *name, struct error *err);
/* `force` deletes one of whose members too few answer to show that it is not attached. */
int volume_delete(struct census *census, const char *name, bool force, bool with_snapshots,
                  struct error *err);

/* resize.c */
int volume_grow(struct census *census, const char *name, uint64_t size, struct error *err);
int volume_set_copies(struct census *census, const char *name, uint32_t copies, struct error *err);

/* release.c: has the holder flush and let go. `force` overrides a device that is in use, and
 * deposes a holder that does not answer. */
int volume_release(struct census *census, const char *name, bool force, struct error *err);

/* recover.c: says what may be lost if the copy on `from` becomes the volume, and with `force` makes
 * it so. */
int volume_recover(struct census *census, const char *name, const struct address *from, bool force,
                   struct error *err);

/* upkeep.c. These go on past a volume that fails, warn of it, and fail at the end. With `force`, a
 * member that holds something unusable is erased, and a volume without a witness starts without a
 * copy on `old` that may be ahead of the other. */
int pool_repair(struct census *census, bool force, struct error *err);
int pool_replace(struct census *census, const struct address *old, const struct address *address,
                 bool force, struct error *err);
int pool_scrub(struct census *census, bool repair, struct error *err);

#endif
