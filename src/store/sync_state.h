/* Tracks whether a disk needs syncing, lets concurrent flushes share a sync, and never forgets that
 * one failed.
 *
 * Linux reports a failed write-back once and then treats the pages as clean, so a second sync
 * would succeed although the data is gone. */
#ifndef JBOD_STORE_SYNC_STATE_H
#define JBOD_STORE_SYNC_STATE_H

#include "block/block.h"

#include <pthread.h>
#include <stdatomic.h>

struct sync_state {
    _Atomic uint64_t changes; /* Raise it after each. */
    pthread_mutex_t lock;
    pthread_cond_t ended;
    uint64_t synced;
    bool syncing; /* Of two concurrent syncs, only one would hear of a failure. */
    struct error failure;
};

void sync_state_init(struct sync_state *state);
/* A disk that is unreachable reports its own losses, so that failure is not remembered. */
int sync_state_flush(struct sync_state *state, int (*sync)(struct block *, struct error *),
                     struct block *disk, struct error *err);

#endif
