/* Lets small reads and writes share a message. On a near server that saves most of their system
 * calls and wake-ups; on a far one it allows more in flight than there are lanes. Large reads
 * travel alone but keep the same queue, as a few at a time stay in the processor's cache.
 *
 * A request leaves at once while few batches are under way. Otherwise it queues until one returns
 * or a short time has passed, so a stuck batch holds up no other. A server works through a batch
 * in turn, so requests travel alone while it reports that they wait for its disks. */
#ifndef JBOD_LINK_BATCH_H
#define JBOD_LINK_BATCH_H

#include "link/lanes.h"
#include "util/list.h"

struct batcher {
    struct lanes *lanes;
    pthread_mutex_t lock;
    struct list queue;
    struct waiter *timed_waiter; /* The one in the queue that sleeps with a deadline. */
    unsigned under_way, unattended;
    int64_t last_sent_us;
    int64_t trip_us, next_trip_us; /* The shortest round trip of late, and of this period. */
    unsigned trips, slowness;
};

void batcher_init(struct batcher *batcher, struct lanes *lanes);
bool batcher_takes(const struct batcher *batcher, const struct block_request *request);
int batcher_submit(struct batcher *batcher, const struct block_request *request, struct error *err);

#endif
