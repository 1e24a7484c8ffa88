#include "attach/lifecycle.h"

#include "attach/client.h"
#include "attach/detach.h"
#include "attach/probe.h"
#include "util/numbers.h"
#include "util/parse.h"
#include "util/thread.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

enum {
    SHORT_LIFE_MS = 2000, /* An nbdkit that serves for less makes the next one wait longer. */
    LEAST_BACK_OFF_MS = 100,
    MOST_BACK_OFF_MS = 5000,
};

void lifecycle_log(const struct supervisor *self, const char *what, const char *why)
{
    log_line(self->hooks->log, "jbodctl: %s: %s%s%s", device_path(self->record.device.index).text,
             what, *why ? ": " : "", why);
}

void lifecycle_save(struct supervisor *self)
{
    struct error err;
    self->record.nbdkit = self->child.process;
    if (record_save(&self->record, &err))
        log_line(self->hooks->log, "jbodctl: %s", err.text);
}

static void publish(struct supervisor *self, enum phase phase, const char *reason)
{
    self->record.phase = phase;
    snprintf(self->record.reason, sizeof self->record.reason, "%s", reason);
    lifecycle_save(self);
}

void lifecycle_finish(struct supervisor *self, int64_t patience_ms)
{
    self->state = DONE;
    self->end_by = patience_ms == FOREVER ? NO_DEADLINE : now_ms() + patience_ms;
}

void lifecycle_abort_attach(struct supervisor *self, const struct error *why)
{
    assert(!is_attached(self) && why->code);
    self->outcome = *why;
    lifecycle_finish(self, FORCED_PATIENCE_MS);
}

void lifecycle_drop_channel(struct supervisor *self)
{
    if (self->channel.fd < 0)
        return;
    shutdown(self->channel.fd, SHUT_RDWR);
    close(self->channel.fd);
    self->channel.fd = -1;
}

void lifecycle_fail(struct supervisor *self, const char *reason)
{
    struct error err;
    lifecycle_log(self, "failed", reason);
    lifecycle_drop_channel(self);
    self->state = FAILED;
    publish(self, PHASE_FAILED, reason);
    alarm_raise(&self->alarm);
    if (detach_disconnect(&self->record, now_ms() + FORCED_PATIENCE_MS, &err))
        lifecycle_log(self, "cannot disconnect", err.text);
    /* While it is open the kernel gives the number to no one else, so `list` stays true. */
    self->reservation = open(device_path(self->record.device.index).text, O_RDONLY | O_CLOEXEC);
    if (self->closer.pid)
        lifecycle_finish(self, 0);
}

static void stop_child(struct supervisor *self)
{
    lifecycle_drop_channel(self);
    child_dismiss(&self->record);
    self->state = STOPPING;
}

void lifecycle_restart(struct supervisor *self, const char *reason)
{
    assert(self->state == SERVING);
    lifecycle_log(self, "restarting nbdkit", reason);
    self->lost_at = now_ms();
    publish(self, PHASE_RESTARTING, reason);
    stop_child(self);
}

static int64_t next_back_off(const struct supervisor *self)
{
    bool served_long = self->lost_at - self->served_from >= SHORT_LIFE_MS;
    if (self->has_served && (self->is_planned || served_long))
        return 0;
    if (!self->back_off)
        return LEAST_BACK_OFF_MS;
    return (int64_t)min_u64(2 * (uint64_t)self->back_off, MOST_BACK_OFF_MS);
}

/* nbdkit has ended, or could not be started, for the reason `why`. */
static void schedule_start(struct supervisor *self, const struct error *why)
{
    if (!is_attached(self)) {
        lifecycle_abort_attach(self, why);
        return;
    }
    self->back_off = next_back_off(self);
    self->next_start = now_ms() + self->back_off;
    self->state = WAITING;
    self->record.failed_starts += !self->has_served;
    if (!self->has_served && !self->alarm.is_raised)
        alarm_raise(&self->alarm);
    int64_t limit = self->command.reconnect_ms;
    if (self->child.is_final ||
        (!self->has_served && limit != FOREVER && now_ms() - self->lost_at >= limit))
        lifecycle_fail(self, why->text);
    else if (self->is_planned)
        lifecycle_save(self);
    else
        publish(self, PHASE_RESTARTING, why->text);
}

void lifecycle_start_child(struct supervisor *self)
{
    struct error err;
    assert(self->state == STARTING || self->state == WAITING);
    assert(!self->child.process.pid && self->channel.fd < 0);
    self->has_served = self->is_planned = self->has_noticed_signal = false;
    self->trouble.code = 0;
    self->state = STARTING;
    if (child_start(&self->child, &self->record, self->command.serve, &err))
        schedule_start(self, &err);
    else
        lifecycle_save(self);
}

static int connect_device(struct supervisor *self, struct error *err)
{
    struct record *record = &self->record;
    if (!self->channel.size)
        return FAIL(err, EINVAL, "the export is smaller than one sector of %d bytes", SECTOR_SIZE);
    struct device device = record->device;
    device.index = self->wanted_index;
    if (kernel_connect(&device, &self->channel, err))
        return err->code;
    record->device = device;
    if (timer_start(&self->timer, device.index, err))
        return err->code;
    timer_set(&self->timer, RESEND_MS);
    int rc = timer_await(&self->timer, self->channel.fd, err);
    if (rc && rc != EAGAIN) /* After EAGAIN the setting only comes later. */
        return rc;
    err->code = 0;
    if (*record->name && record_make_link(record, err))
        return err->code;
    record->size = self->channel.size;
    record->phase = PHASE_SERVING;
    if (record_save(record, err) ||
        self->hooks->announce(device_path(record->device.index).text, err)) {
        record->phase = PHASE_STARTING;
        return err->code;
    }
    return 0;
}

static int reconnect_device(struct supervisor *self, bool was_read_only, struct error *err)
{
    struct record *record = &self->record;
    if (self->channel.size < record->size)
        return FAIL(err, EIO, "the export has shrunk to %s", size_format(self->channel.size).text);
    if (self->channel.read_only && !was_read_only)
        return FAIL(err, EROFS, "the export has become read-only");
    if (kernel_reconnect(&record->device, self->channel.fd, err))
        return err->code;
    if (*record->volume && self->channel.size > record->size) /* It died while it grew. */
        self->next_resize = now_ms();
    record->restarts++;
    publish(self, PHASE_SERVING, "");
    lifecycle_log(self, "resumed", "");
    alarm_clear(&self->alarm, record);
    return 0;
}

void lifecycle_serve(struct supervisor *self)
{
    assert(self->state == STARTING && self->channel.fd < 0);
    const struct device *device = &self->record.device;
    if (is_attached(self) && (!kernel_is_ours(device) || probe_is_disconnected(device->index))) {
        lifecycle_finish(self, FOREVER);
        return;
    }
    bool read_only = self->channel.read_only;
    struct error *err = &self->trouble;
    int rc = client_open_channel(&self->record, &self->channel, &self->capacity, err);
    if (!rc)
        rc = is_attached(self) ? reconnect_device(self, read_only, err) : connect_device(self, err);
    if (rc) {
        self->channel.read_only = read_only;
        stop_child(self);
        return;
    }
    self->state = SERVING;
    self->has_served = true;
    child_note_service(&self->child);
    self->served_from = now_ms();
}

void lifecycle_notice_lost_channel(struct supervisor *self)
{
    if (kernel_is_ours(&self->record.device))
        lifecycle_restart(self, "the connection to it has closed");
    else
        lifecycle_finish(self, FOREVER);
}

void lifecycle_collect_child(struct supervisor *self)
{
    struct error why;
    if (!child_reap(&self->child, self->has_served, &why) || self->state >= FAILED)
        return;
    if (self->state == SERVING)
        lifecycle_restart(self, why.text);
    schedule_start(self, self->trouble.code && !self->child.complaint.code ? &self->trouble : &why);
}
