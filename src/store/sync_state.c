#include "store/sync_state.h"

void sync_state_init(struct sync_state *state)
{
    pthread_mutex_init(&state->lock, NULL);
    state->needed = true; /* A killed server may have left unsynced writes. */
    state->failure.code = 0;
}

int sync_state_flush(struct sync_state *state, int (*sync)(struct block *, struct error *),
                     struct block *disk, struct error *err)
{
    pthread_mutex_lock(&state->lock);
    if (!state->failure.code && atomic_exchange(&state->needed, false) && sync(disk, err))
        error_set(&state->failure, err->code,
                  "%s; unflushed writes may be lost, so flushes fail until the server restarts",
                  err->text);
    int rc = state->failure.code;
    if (rc)
        *err = state->failure;
    pthread_mutex_unlock(&state->lock);
    return rc;
}
