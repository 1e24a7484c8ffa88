/* Looks at a store's files once a second, to measure their space and to see that they are in place.
 *
 * A filesystem can hang, and a heartbeat must not. So a thread of its own does the looking, and
 * requests read only what it found last. */
#ifndef JBOD_STORE_WATCH_H
#define JBOD_STORE_WATCH_H

#include "util/thread.h"
#include "wire/extension.h"

struct store;

struct watch {
    struct routine routine;
    pthread_mutex_t lock; /* Guards the findings below, and is never held during I/O. */
    struct jbod_space space;
    struct error fault;    /* From presence_check. */
    atomic_bool has_fault; /* Spares requests the lock. */
};

void watch_init(struct store *store);
/* Looks at once. The caller holds the store's `files_lock`. */
void watch_look(struct store *store);

#endif
