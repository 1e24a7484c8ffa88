/* Exclusive locks on ranges, granted in order of arrival so that large ranges never starve. */
#ifndef JBOD_UTIL_RANGE_LOCK_H
#define JBOD_UTIL_RANGE_LOCK_H

#include "util/list.h"

#include <pthread.h>
#include <stdint.h>

enum { RANGE_SPANS = 128 };

struct range_lock {
    pthread_mutex_t mutex;
    struct list holds; /* Granted and waiting, oldest first. */
    size_t waiting;
    /* Holds lie on many stacks and are slow to walk, so most are also listed side by side. */
    size_t listed, unlisted;
    struct range_span {
        uint64_t start, end;
        struct range_hold *hold;
    } spans[RANGE_SPANS];
};

/* Lives on the holder's stack. */
struct range_hold {
    struct list node;
    uint64_t start, end;
    struct range_span *span;
    unsigned blockers;
    pthread_cond_t granted;
};

void range_lock_init(struct range_lock *lock);
void range_acquire(struct range_lock *lock, struct range_hold *hold, uint64_t start, uint64_t end);
void range_release(struct range_lock *lock, struct range_hold *hold);

#endif
