/* One JBOD in service: its store, and what its connections share. A plain server has one, and a
 * pool server one for each volume that is in use. */
#ifndef JBOD_SERVER_SERVED_H
#define JBOD_SERVER_SERVED_H

#include "server/claim.h"
#include "server/machine.h"
#include "store/store.h"

struct served {
    struct store *store; /* NULL during a pause, and after one that could not open it again. */
    _Atomic uint64_t size;
    struct machine machine;
    struct claim claim;
    struct id boot;
    uint64_t reader_session; /* Shared by all clients of a read-only server. */
    char title[80];          /* What the log calls it. */
    void *owner;             /* For a pool's use. */

    atomic_uint requests; /* Between served_enter and served_leave. */
    atomic_bool is_paused, has_failed;
    pthread_mutex_t reopening; /* Held round a pause, and keeps `store` as it is otherwise. */
};

int served_open(const struct store_options *options, int64_t lease_ms, log_sink log,
                struct served **served, struct error *err);
/* Flushes and frees. No connection may be left. */
int served_close(struct served *served, struct error *err);

/* A pause lets the caller, who holds `reopening`, close the store and change its files. Requests
 * wait meanwhile, and since all is flushed first, sessions go on as if nothing had happened.
 * Resuming opens the store again if it was closed, and must follow any pause that succeeded. */
int served_pause(struct served *served, struct error *err);
void served_close_store(struct served *served);
int served_resume(struct served *served, const struct store_options *options, struct error *err);
/* Opens the store again in such a pause, with a larger geometry. */
int served_grow(struct served *served, const struct store_options *options, struct error *err);
/* Bracket each request to a JBOD that may be paused. Entering fails with ESTALE if it has no store.
 */
int served_enter(struct served *served, struct error *err);
/* The same, but returns false in place of waiting or failing. */
bool served_try_to_enter(struct served *served);
void served_leave(struct served *served);

#endif
