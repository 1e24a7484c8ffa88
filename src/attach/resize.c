#include "attach/resize.h"

#include "attach/client.h"

#include <poll.h>

/* Long enough for a server to restart, or for a mirror to drop a silent one. */
static const struct time_limits DURING_RESIZE = {.answer_seconds = 60, .reconnect_seconds = 10};

static int resize_within_limits(const struct device *device, int socket, uint64_t size,
                                struct error *err)
{
    int64_t began = now_ms();
    if (kernel_set_limits(device, &DURING_RESIZE, err))
        return err->code;
    int rc = kernel_resize(device, size, err);
    /* Lifting the limits must outlast a lack of memory, or any slow request would be fatal. */
    struct error ignored;
    while (kernel_set_limits(device, NULL, &ignored) && kernel_is_ours(device))
        sleep_ms(100);
    bool took_long = now_ms() - began >= (int64_t)DURING_RESIZE.reconnect_seconds * 1000;
    if (took_long && poll(&(struct pollfd){socket, POLLRDHUP, 0}, 1, 0) > 0)
        return FAIL(err, ECONNABORTED, "nbdkit stopped answering while the device was resized");
    return rc;
}

int resize_device(const struct record *record, struct request_timer *timer, int socket,
                  uint64_t size, struct error *err)
{
    assert(size > record->size && size % SECTOR_SIZE == 0);
    /* Under the limit, the expiry of a request's usual short timer would close a live socket. */
    timer_set(timer, (int)DURING_RESIZE.answer_seconds * 1000);
    int rc = timer_await(timer, socket, err);
    if (!rc)
        rc = client_flush(record, err);
    if (!rc)
        rc = resize_within_limits(&record->device, socket, size, err);
    timer_set(timer, RESEND_MS);
    return rc;
}
