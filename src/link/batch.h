/* Sends small reads and writes together, as a batch on one lane.
 *
 * A small request costs little but its system calls and wake-ups, and a batch shares those. On a
 * distant server it also lets more requests be in flight than there are lanes.
 *
 * Waiting for company must not add delay. So a request leaves at once while few batches are under
 * way. Otherwise it queues, until a batch returns or at most 5 ms have passed, and then leaves with
 * whatever has queued meanwhile. A batch that is stuck therefore holds up no other for long.
 *
 * Two kinds of request travel alone, though they use the same queue:
 *  - A large read. Only a few are then in flight at once, so their data stays in the CPU's cache.
 *  - Any request, while the server reports that its disks are slow. It serves a batch in order, so
 *    each request would wait for the disk once for every request ahead of it. */
#ifndef JBOD_LINK_BATCH_H
#define JBOD_LINK_BATCH_H

#include "link/lanes.h"
#include "util/list.h"

struct batcher {
    struct lanes *lanes;
    pthread_mutex_t lock;        /* Guards the rest, and the stage of every waiter. */
    struct list queue;           /* Of waiters, oldest first. */
    struct waiter *timed_waiter; /* The one in the queue that sleeps with a deadline. */
    unsigned under_way,
        unattended; /* Batches that have left, and those of them that nobody reads. */
    int64_t last_sent_us;
    /* The shortest round trip tells a near server from a distant one. `trip_us` covers this period
     * of 1,024 trips and the last one, and `next_trip_us` only this one, so old figures expire. */
    int64_t trip_us, next_trip_us;
    unsigned trips;
    unsigned slowness; /* The share of recent replies that were slow, out of 65,536. */
};

void batcher_init(struct batcher *batcher, struct lanes *lanes);
/* Whether the request may be given to batcher_submit. A batch is abandoned as a whole, so hurried
 * reads need a batcher of their own. */
bool batcher_takes(const struct batcher *batcher, const struct block_request *request);
int batcher_submit(struct batcher *batcher, const struct block_request *request, struct error *err);

#endif
