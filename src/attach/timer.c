#include "attach/timer.h"

#include "attach/kernel.h"

#include <poll.h>
#include <string.h>

enum { PATIENCE_MS = 10000, POLL_MS = 2, IDLE_MS = 3600 * 1000 };

static int64_t write_setting(void *argument)
{
    struct request_timer *timer = argument;
    unsigned asked = timer->asked;
    if (asked != timer->done) {
        timer->error = kernel_set_request_timer(timer->index, timer->wanted_ms);
        timer->done = asked;
    }
    return IDLE_MS;
}

int timer_start(struct request_timer *timer, int index, struct error *err)
{
    assert(!timer->writer.running && index != ANY_DEVICE);
    timer->index = index;
    routine_init(&timer->writer, write_setting, timer);
    return routine_start(&timer->writer, err);
}

void timer_set(struct request_timer *timer, int ms)
{
    assert(timer->writer.running);
    timer->wanted_ms = ms;
    timer->asked++;
    routine_wake(&timer->writer);
}

int timer_await(struct request_timer *timer, int socket, struct error *err)
{
    int64_t deadline = now_ms() + PATIENCE_MS;
    while (timer->done != timer->asked)
        if (poll(&(struct pollfd){socket, POLLRDHUP, 0}, 1, POLL_MS) > 0 || now_ms() > deadline)
            return FAIL(err, EAGAIN, "requests to the device are waiting; try again");
    int rc = timer->error;
    return rc ? FAIL(err, rc, "cannot set the device's io_timeout: %s", strerror(rc)) : 0;
}

void timer_stop(struct request_timer *timer)
{
    if (timer->writer.running)
        routine_stop(&timer->writer);
}
