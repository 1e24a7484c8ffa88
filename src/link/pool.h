/* A link's lanes, which are opened as concurrency demands. */
#ifndef JBOD_LINK_POOL_H
#define JBOD_LINK_POOL_H

#include "link/lane.h"
#include "link/link.h"

struct lane_pool {
    struct link *link;
    struct lane *borrowed;
    pthread_mutex_t lock;
    pthread_cond_t freed;
    struct lane *idle; /* A stack, so that the warmest lane is used. */
    unsigned count, limit;
};

/* Until it has lanes of its own the pool lends out `borrowed`, which it never closes. */
void pool_init(struct lane_pool *pool, struct link *link, struct lane *borrowed);
/* Opens the first of its own, once the link has a session. No request may be under way. */
int pool_join(struct lane_pool *pool, unsigned limit, struct error *err);
/* Returns NULL once the link is broken. */
struct lane *pool_take(struct lane_pool *pool, struct error *err);
void pool_return(struct lane_pool *pool, struct lane *lane);
void pool_close(struct lane_pool *pool);

#endif
