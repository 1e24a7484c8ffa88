/* A link's lanes, which are opened as concurrency demands. */
#ifndef JBOD_LINK_LANES_H
#define JBOD_LINK_LANES_H

#include "link/lane.h"
#include "link/link.h"

struct lanes {
    struct link *link;
    struct lane *borrowed;
    pthread_mutex_t lock;
    pthread_cond_t freed;
    struct lane *idle; /* A stack, so that the warmest lane is used. */
    unsigned count, limit;
};

/* Until it has lanes of its own the pool lends out `borrowed`, which it never closes. */
void lanes_init(struct lanes *lanes, struct link *link, struct lane *borrowed);
/* Opens the first of its own, once the link has a session. No request may be under way. */
int lanes_join(struct lanes *lanes, unsigned limit, struct error *err);
/* Returns NULL once the link is broken. */
struct lane *lanes_take(struct lanes *lanes, struct error *err);
void lanes_return(struct lanes *lanes, struct lane *lane);
void lanes_close(struct lanes *lanes);

#endif
