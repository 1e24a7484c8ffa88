/* Lets flushes share a request. Those that arrive while one is under way all count on the next,
 * which leaves after each of them began. None waits long: it then goes by itself. */
#ifndef JBOD_LINK_CONVOY_H
#define JBOD_LINK_CONVOY_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct convoy {
    pthread_mutex_t lock;
    pthread_cond_t returned;
    uint64_t departed, succeeded; /* The highest numbers. */
    unsigned under_way;
};

void convoy_init(struct convoy *convoy);
/* Returns 0 if another's flush has served. Otherwise the caller sends one, and reports it under the
 * number that this returns. */
uint64_t convoy_join(struct convoy *convoy);
void convoy_report(struct convoy *convoy, uint64_t number, bool succeeded);

#endif
