/* Tracks whether a disk needs syncing, and never forgets that a sync failed.
 *
 * Linux reports a failed write-back once and then treats the pages as clean, so a second sync
 * would succeed although the data is gone. */
#ifndef JBOD_STORE_SYNC_STATE_H
#define JBOD_STORE_SYNC_STATE_H

#include "block/block.h"

#include <pthread.h>
#include <stdatomic.h>

struct sync_state {
    pthread_mutex_t lock; /* Of two concurrent syncs, only one would hear of a failure. */
    atomic_bool needed;   /* Set it after each change. */
    struct error failure;
};

void sync_state_init(struct sync_state *state);
int sync_state_flush(struct sync_state *state, int (*sync)(struct block *, struct error *),
                     struct block *disk, struct error *err);

#endif
