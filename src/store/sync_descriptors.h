/* Descriptors of one file, each lent to one thread at a time.
 *
 * Linux reports a failed write-back once to each open file. If two threads synced through the same
 * one, the first would take the error, and the second would succeed although its data was lost. So
 * each FUA write borrows an open file of its own, from before it writes until it has synced. */
#ifndef JBOD_STORE_SYNC_DESCRIPTORS_H
#define JBOD_STORE_SYNC_DESCRIPTORS_H

#include <pthread.h>
#include <stddef.h>

enum { MAX_IDLE_DESCRIPTORS = 32 };

struct sync_descriptors {
    int first, flags; /* More are opened from the first, with these flags. */
    pthread_mutex_t lock;
    pthread_cond_t returned;
    int idle[MAX_IDLE_DESCRIPTORS];
    size_t idle_count, lent_count;
};

/* Takes ownership of `first`, which nothing else may sync through. */
void sync_descriptors_init(struct sync_descriptors *descriptors, int first, int flags);
/* Opens another if none is idle, and waits only if that fails. */
int sync_descriptors_borrow(struct sync_descriptors *descriptors);
/* Leaves errno as it was. */
void sync_descriptors_return(struct sync_descriptors *descriptors, int fd);
/* None may be lent. */
void sync_descriptors_close(struct sync_descriptors *descriptors);

#endif
