/* Lets flushes share a request. Those that arrive while one is under way all count on the next,
 * which leaves after each of them began. None waits long: it then goes by itself. */
#ifndef JBOD_LINK_SHARED_FLUSH_H
#define JBOD_LINK_SHARED_FLUSH_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct shared_flush {
    pthread_mutex_t lock;
    pthread_cond_t returned;
    uint64_t sent, succeeded; /* The highest numbers. */
    unsigned under_way;
};

void shared_flush_init(struct shared_flush *shared_flush);
/* Returns 0 if another's flush has served. Otherwise the caller sends one, and reports it under the
 * number that this returns. */
uint64_t shared_flush_join(struct shared_flush *shared_flush);
void shared_flush_report(struct shared_flush *shared_flush, uint64_t number, bool succeeded);

#endif
