/* Exclusive locks on ranges, granted in order of arrival so that large ranges never starve. */
#ifndef JBOD_UTIL_RANGE_LOCK_H
#define JBOD_UTIL_RANGE_LOCK_H

#include "util/list.h"

#include <pthread.h>
#include <stdint.h>

struct range_lock {
    pthread_mutex_t mutex;
    struct list holds; /* Granted and waiting, oldest first. */
};

/* Lives on the holder's stack. */
struct range_hold {
    struct list node;
    uint64_t start, end;
    unsigned blockers;
    pthread_cond_t granted;
};

void range_lock_init(struct range_lock *lock);
void range_acquire(struct range_lock *lock, struct range_hold *hold, uint64_t start, uint64_t end);
void range_release(struct range_lock *lock, struct range_hold *hold);

#endif
