/* One JBOD in service: its store, and what its connections share. A plain server has one, and a
 * pool server one for each volume that is in use. */
#ifndef JBOD_SERVER_SERVED_H
#define JBOD_SERVER_SERVED_H

#include "server/claim.h"
#include "server/machine.h"
#include "store/store.h"

struct served {
    struct store *store; /* NULL after a growth that could not open it again. */
    struct machine machine;
    struct claim claim;
    struct id boot;
    uint64_t reader_session; /* Shared by all clients of a read-only server. */
    char title[80];          /* What the log calls it. */
    void *owner;             /* For a pool's use. */

    atomic_uint requests; /* Between served_enter and served_leave. */
    atomic_bool is_growing, has_failed;
};

int served_open(const struct store_options *options, int64_t lease_ms, log_sink log,
                struct served **served, struct error *err);
/* Flushes and frees. No connection may be left. */
int served_close(struct served *served, struct error *err);

/* Opens the store again, with a larger geometry. Requests wait meanwhile, and since all is flushed
 * first, sessions go on as if nothing had happened. One thread at a time may call it. */
int served_grow(struct served *served, const struct store_options *options, struct error *err);
/* Bracket each request to a JBOD that may grow. Entering fails with ESTALE if it has no store. */
int served_enter(struct served *served, struct error *err);
/* The same, but returns false in place of waiting or failing. */
bool served_try_to_enter(struct served *served);
void served_leave(struct served *served);

#endif
