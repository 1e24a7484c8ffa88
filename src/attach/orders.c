#include "attach/orders.h"

#include "attach/client.h"
#include "attach/detach.h"
#include "attach/resize.h"
#include "util/parse.h"

#include <assert.h>
#include <string.h>
#include <unistd.h>

enum { TRIAL_MS = 30000, RESIZE_RETRY_MS = 10000 };

int orders_restart(struct supervisor *self, struct error *err)
{
    assert(self->state == SERVING);
    struct first_line said;
    if (self->command.is_scratch)
        return FAIL(err, EINVAL, "a scratch JBOD would lose its data with nbdkit; use dir=");
    if (process_is_alive(self->releaser))
        return FAIL(err, EBUSY, "its volume is being released");
    if (process_run(self->command.trial, TRIAL_MS, &said, err))
        return FAIL_WITHIN(err, "the new nbdkit would not start");
    if (client_prepare_for_successor(&self->record, err))
        return err->code;
    self->is_planned = true;
    lifecycle_restart(self, "on request");
    return 0;
}

static int resize(struct supervisor *self, struct error *err)
{
    uint64_t size;
    if (client_get_size(&self->record, &size, err))
        return err->code;
    if (size <= self->record.size)
        return 0;
    if (size > self->capacity)
        return FAIL(err, ERANGE, "this plugin's connection cannot grow; restart, and grow again");
    int rc = resize_device(&self->record, &self->timer, self->channel.fd, size, err);
    if (rc == ECONNABORTED)
        lifecycle_fail(self, err->text);
    if (rc)
        return rc;
    self->record.size = size;
    lifecycle_save(self);
    lifecycle_log(self, "grown", size_format(size).text);
    return 0;
}

/* A volume is grown from any host, where nobody can be told to ask again. */
int orders_resize(struct supervisor *self, struct error *err)
{
    assert(self->state == SERVING);
    int rc = resize(self, err);
    self->next_resize = rc && *self->record.volume ? now_ms() + RESIZE_RETRY_MS : 0;
    return rc;
}

/* A detach takes I/O on the device, which the supervisor must never wait for. So a process of its
 * own tries one and answers. The supervisor then finds the device disconnected, and ends. */
static int release(struct supervisor *self, int caller, struct error *err)
{
    if (process_is_alive(self->releaser))
        return FAIL(err, EBUSY, "it is letting go already");
    if (process_fork(&caller, &self->releaser, err))
        return err->code;
    if (self->releaser.pid)
        return EINPROGRESS;
    int rc = detach_release(&self->record, err);
    if (!rc)
        lifecycle_log(self, "detaching", "an operator has released the volume");
    request_conclude(caller, rc ? err : NULL);
    _exit(0);
}

int orders_execute(void *context, const struct order *order, struct error *err)
{
    struct supervisor *self = context;
    const char *command = order->command;
    if (self->state == FAILED)
        return FAIL(err, EIO, "the device has failed: %s", self->record.reason);
    if (!is_attached(self))
        return FAIL(err, EAGAIN, "the device is not attached yet");
    if (strcmp(command, "release") == 0 && order->force) {
        lifecycle_log(self, "detaching by force", "an operator has released the volume");
        lifecycle_finish(self, FORCED_PATIENCE_MS);
        return 0;
    }
    if (self->state != SERVING)
        return FAIL(err, EAGAIN, "nbdkit is being restarted: %s", self->record.reason);
    if (strcmp(command, "restart") == 0)
        return orders_restart(self, err);
    if (strcmp(command, "resize") == 0)
        return orders_resize(self, err);
    if (strcmp(command, "release") == 0)
        return release(self, order->caller, err);
    return FAIL(err, EINVAL, "the supervisor is too old for '%.40s'", command);
}
