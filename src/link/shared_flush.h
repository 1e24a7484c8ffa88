/* Lets concurrent flushes share one request, since a server's sync takes as long for one as for
 * ten.
 *
 * A flush must cover every change that returned before it began. A request that is already under
 * way may have left before such a change, so a flush can rely only on one that leaves later:
 *
 *     A   |--- request 1 ---|
 *     B       | waits ......|--- request 2 ---|
 *     C            | waits ...................|     served by B's request
 *
 * Only success is shared. If request 2 fails, C sends its own, and so gets its own error. A flush
 * also sends its own after waiting 50 ms, so that one stuck request does not hold up the others. */
#ifndef JBOD_LINK_SHARED_FLUSH_H
#define JBOD_LINK_SHARED_FLUSH_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct shared_flush {
    pthread_mutex_t lock;
    pthread_cond_t returned;
    uint64_t sent, succeeded; /* Requests are numbered from 1. These are the highest so far. */
    unsigned under_way;
};

void shared_flush_init(struct shared_flush *shared_flush);
/* Returns 0 if another thread's request has served for this flush. Otherwise it returns a number,
 * and the caller must send a request and then report the outcome under that number. */
uint64_t shared_flush_join(struct shared_flush *shared_flush);
void shared_flush_report(struct shared_flush *shared_flush, uint64_t number, bool succeeded);

#endif
