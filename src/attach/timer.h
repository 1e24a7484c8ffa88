/* The timer that the kernel starts for each request. A request that was lost with a socket is sent
 * again only when its timer expires, so the timer sets the length of a pause.
 *
 * Newer kernels change it only once no request is in flight. If nbdkit has died, that takes the
 * supervisor's help, so a thread does the waiting. */
#ifndef JBOD_ATTACH_TIMER_H
#define JBOD_ATTACH_TIMER_H

#include "util/thread.h"

/* The usual setting. An expiry on a live socket only logs a line. */
enum { RESEND_MS = 2000 };

/* Zero it at first. */
struct request_timer {
    struct routine writer;
    int index;
    atomic_int wanted_ms, error;
    atomic_uint asked, done; /* They count the calls of timer_set. */
};

/* `index` is that of a connected device. */
int timer_start(struct request_timer *timer, int index, struct error *err);
/* Returns at once. The last setting wins. */
void timer_set(struct request_timer *timer, int ms);
/* Waits for the last setting. Gives EAGAIN if that takes long, or if `socket` closes. */
int timer_await(struct request_timer *timer, int socket, struct error *err);
/* Disconnect the device first. */
void timer_stop(struct request_timer *timer);

#endif
