/* How a request is to be waited for. A mirror sends one request to several copies, and has two
 * problems that plain waiting does not solve: one hung disk would hold up the request although
 * another has answered, and a thread for each copy would cost more than a small write.
 *
 * All zeros means plain waiting. A layer that never waits for a network ignores these fields. */
#ifndef JBOD_BLOCK_SCHEDULE_H
#define JBOD_BLOCK_SCHEDULE_H

#include <stdatomic.h>
#include <stdbool.h>

struct block_schedule {
    /* Optional. A slow disk is normally given many timeouts, as it may be the only copy. Once
     * this flag is true another copy can do instead, and a silent disk fails after one timeout. */
    const atomic_bool *dispensable;
    /* Optional. It is called with `context` on the caller's thread, after the request is sent
     * and before the reply is awaited; a mirror uses that time to send to its next copy. It may
     * be called any number of times, or never, and may submit to other blocks. */
    void (*meanwhile)(void *context);
    void *context;
    /* For a read that another copy can serve. It fails with EAGAIN as soon as its server seems to
     * have stalled, which says nothing against the copy. */
    bool is_hurried;
};

#endif
