/* A layer that passes every request down, and first saves what a change would overwrite for each
 * snapshot that still needs it. Snapshots end with the layer, and leave no files behind. */
#ifndef JBOD_SNAPSHOT_SNAPSHOTS_H
#define JBOD_SNAPSHOT_SNAPSHOTS_H

#include "block/block.h"
#include "util/event.h"
#include "util/log.h"

enum { MAX_SNAPSHOTS = 64, MAX_SNAPSHOT_NAME = 64 };

struct snapshot_options {
    const char *dir; /* Created if absent. Any number of layers may share it. */
    log_sink log;
    event_sink event;
};

struct snapshot_report {
    char name[MAX_SNAPSHOT_NAME + 1];
    int64_t taken_at; /* In seconds since 1970. */
    uint64_t size, saved_bytes, lost_bytes;
    struct error failure; /* The code is 0 while it can be read. */
};

/* People may write a name as its export's, with the @. Every other function takes the bare one. */
static inline const char *snapshots_bare_name(const char *name)
{
    return name + (*name == '@');
}

int snapshots_check_name(const char *name, struct error *err);
/* Finds out early whether snapshots can be kept in `dir`. */
int snapshots_check_dir(const char *dir, struct error *err);
/* The layer has no threads. Its size may be raised, with that of `below`, at any time. Every
 * change to `below` must pass through it. Once it is closed, no snapshot from snapshots_hold may be
 * read. One may still be open then, since nbdkit does not close its connections when it quits. */
int snapshots_open(struct block *below, const struct snapshot_options *options,
                   struct block **layer, struct error *err);

/* Waits for no request. The snapshot has every change that has returned and none that has yet to
 * begin; one in progress is in it whole or not at all. */
int snapshots_take(struct block *layer, const char *name, struct error *err);
int snapshots_delete(struct block *layer, const char *name, struct error *err);
/* Gives the snapshot as a read-only block, to be closed. Once it is deleted or has failed, its
 * requests fail with EIO. A part that was unreadable when it had to be saved gives EBADMSG. */
int snapshots_hold(struct block *layer, const char *name, struct block **snapshot,
                   struct error *err);
/* Oldest first, with the failed ones. `visit` must not call the layer. */
void snapshots_list(struct block *layer,
                    void (*visit)(void *context, const struct snapshot_report *report),
                    void *context);

#endif
