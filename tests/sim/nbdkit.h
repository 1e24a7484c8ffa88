/* nbdkit processes: the shipped stack, with connections that keep it busy. */
#ifndef SIM_NBDKIT_H
#define SIM_NBDKIT_H

#include "cluster.h"

/* With the operator's list of servers and a random cache. Its options may be changed until the
 * director next waits. */
struct nbdkit *nbdkit_start(unsigned slot, bool read_only);
/* Under the NBD client of one that was killed, as `jbodctl attach` does. */
struct nbdkit *nbdkit_restart(const struct nbdkit *killed);
void nbdkit_await_start(struct nbdkit *nbdkit);
/* As SIGTERM does. */
void nbdkit_terminate(struct nbdkit *nbdkit);
void nbdkit_await_end(struct nbdkit *nbdkit);
void nbdkit_kill(struct nbdkit *nbdkit);
void nbdkit_resume(struct nbdkit *nbdkit);

/* Runs `run` on a thread of nbdkit's, as its control socket would. */
struct order {
    int (*run)(struct order *order);
    struct nbdkit *nbdkit;
    struct jbod *jbod, *other;
    bool force, done;
    int rc;
    struct error err;
    struct address old; /* Of a JBOD that has moved. */
    struct block_request request;
};

struct order *nbdkit_order(struct order order);
/* Returns its result. Taking for ever is a violation. */
int nbdkit_await_order(struct order *order);

#endif
