/* How a caller that sends one request to several copies wants each to be waited for. All zeros
 * means plain waiting, and a layer that never waits for a network ignores this. */
#ifndef JBOD_BLOCK_SCHEDULE_H
#define JBOD_BLOCK_SCHEDULE_H

#include <stdatomic.h>

struct block_schedule {
    /* Optional. Once it is true another copy can do instead, so a silent disk gets one timeout. */
    const atomic_bool *dispensable;
    /* Optional work for the caller's thread while a reply is on its way. It may be called any
     * number of times, or never, and may submit to other blocks. */
    void (*meanwhile)(void *context);
    void *context;
};

#endif
