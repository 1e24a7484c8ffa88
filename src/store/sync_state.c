#include "store/sync_state.h"

#include <assert.h>

void sync_state_init(struct sync_state *state)
{
    *state = (struct sync_state){.changes = 1}; /* A killed server may have left unsynced writes. */
    pthread_mutex_init(&state->lock, NULL);
    pthread_cond_init(&state->ended, NULL);
}

/* Called and returns with the lock held. */
static int run_sync(struct sync_state *state, int (*sync)(struct block *, struct error *),
                    struct block *disk, struct error *err)
{
    assert(!state->syncing);
    uint64_t changes = state->changes;
    state->syncing = true;
    pthread_mutex_unlock(&state->lock);
    int rc = sync(disk, err);
    pthread_mutex_lock(&state->lock);
    state->syncing = false;
    if (!rc)
        state->synced = changes;
    else if (!block_is_unreachable(rc))
        error_set(&state->failure, rc,
                  "%s; unflushed writes may be lost, so flushes fail until the server restarts",
                  err->text);
    pthread_cond_broadcast(&state->ended);
    return rc;
}

int sync_state_flush(struct sync_state *state, int (*sync)(struct block *, struct error *),
                     struct block *disk, struct error *err)
{
    uint64_t wanted = state->changes;
    int rc = 0;
    pthread_mutex_lock(&state->lock);
    while (!rc && !state->failure.code && state->synced < wanted) {
        if (state->syncing)
            pthread_cond_wait(&state->ended, &state->lock);
        else
            rc = run_sync(state, sync, disk, err);
    }
    if (state->failure.code) {
        *err = state->failure;
        rc = err->code;
    }
    pthread_mutex_unlock(&state->lock);
    return rc;
}
