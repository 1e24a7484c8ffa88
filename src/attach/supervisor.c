/*  STARTING --listens--> SERVING --restart, or the socket closes--> STOPPING
 *   |  ^  \                 | crash                                    | exit
 *   |  |   `---exit-------> v                                          |
 *   |  `-----back-off--- RESTING <-------------------------------------'
 *   v                       | reconnect= has passed
 *  FAILED <-----------------'
 *
 * FAILED follows "cannot resume", and from any state a shutdown without the servers. The kernel
 * gets a new socket only from a new nbdkit, after the old one is gone: a write that the old one
 * had begun could otherwise land on top of a later one. */
#include "attach/supervisor.h"

#include "attach/alarm.h"
#include "attach/child.h"
#include "attach/client.h"
#include "attach/detach.h"
#include "attach/request.h"
#include "attach/shutdown.h"
#include "util/file.h"
#include "util/numbers.h"
#include "util/parse.h"
#include "util/thread.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <unistd.h>

enum state { STARTING, SERVING, STOPPING, RESTING, FAILED, DONE };

enum {
    TICK_MS = 1000,
    START_POLL_MS = 10,
    SHORT_LIFE_MS = 2000, /* An nbdkit that serves for less makes the next one wait longer. */
    LEAST_BACK_OFF_MS = 100,
    MOST_BACK_OFF_MS = 5000,
    TRIAL_MS = 30000,
};

struct supervisor {
    const struct supervisor_hooks *hooks;
    struct record record;
    struct command_line command;
    struct child child;
    enum state state;
    struct channel channel; /* Our copy of the kernel's socket shows when it closes. */
    uint64_t capacity;
    int wanted_index, signals, listener, reservation;
    int64_t served_from, lost_at, back_off, next_start, next_tick, end_by;
    bool has_served, is_planned, has_noticed_signal;
    struct process closer;
    struct shutdown_watch watch;
    struct alarm alarm;
    struct error trouble; /* Why the last nbdkit was given up, if `code` is set. */
    struct error outcome; /* Why the attachment was not made, if `code` is set. */
};

static bool is_attached(const struct supervisor *self)
{
    return self->record.phase != PHASE_STARTING;
}

static void tell(const struct supervisor *self, const char *what, const char *why)
{
    log_line(self->hooks->log, "jbodctl: %s: %s%s%s", device_path(self->record.device.index).text,
             what, *why ? ": " : "", why);
}

static void save(struct supervisor *self)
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
    save(self);
}

static void finish(struct supervisor *self, int64_t patience_ms)
{
    self->state = DONE;
    self->end_by = patience_ms == FOREVER ? NO_DEADLINE : now_ms() + patience_ms;
}

static void give_up_attaching(struct supervisor *self, const struct error *why)
{
    self->outcome = *why;
    finish(self, FORCED_PATIENCE_MS);
}

/* From now on the kernel holds requests back, and no answer of this nbdkit can reach it. */
static void drop_channel(struct supervisor *self)
{
    if (self->channel.fd < 0)
        return;
    shutdown(self->channel.fd, SHUT_RDWR);
    close(self->channel.fd);
    self->channel.fd = -1;
}

static void fail_device(struct supervisor *self, const char *reason)
{
    struct error err;
    tell(self, "failed", reason);
    drop_channel(self);
    self->state = FAILED;
    publish(self, PHASE_FAILED, reason);
    alarm_raise(&self->alarm);
    if (detach_cut_off(&self->record, now_ms() + FORCED_PATIENCE_MS, &err))
        tell(self, "cannot disconnect", err.text);
    /* While it is open the kernel gives the number to no one else, so `list` stays true. */
    self->reservation = open(device_path(self->record.device.index).text, O_RDONLY | O_CLOEXEC);
    if (self->closer.pid)
        finish(self, 0);
}

static void stop_child(struct supervisor *self)
{
    drop_channel(self);
    child_dismiss(&self->record);
    self->state = STOPPING;
}

static void leave_service(struct supervisor *self, const char *reason)
{
    tell(self, "restarting nbdkit", reason);
    self->lost_at = now_ms();
    publish(self, PHASE_RESTARTING, reason);
    stop_child(self);
}

static void rest(struct supervisor *self, const struct error *why)
{
    if (!is_attached(self)) {
        give_up_attaching(self, why);
        return;
    }
    bool was_steady = self->has_served &&
                      (self->is_planned || self->lost_at - self->served_from >= SHORT_LIFE_MS);
    int64_t longer = self->back_off ? 2 * self->back_off : LEAST_BACK_OFF_MS;
    self->back_off = was_steady ? 0 : longer < MOST_BACK_OFF_MS ? longer : MOST_BACK_OFF_MS;
    self->next_start = now_ms() + self->back_off;
    self->state = RESTING;
    self->record.failed_starts += !self->has_served;
    if (!self->has_served && !self->alarm.is_raised)
        alarm_raise(&self->alarm);
    int64_t limit = self->command.reconnect_ms;
    if (self->child.is_final ||
        (!self->has_served && limit != FOREVER && now_ms() - self->lost_at >= limit))
        fail_device(self, why->text);
    else if (self->is_planned)
        save(self);
    else
        publish(self, PHASE_RESTARTING, why->text);
}

static void start_child(struct supervisor *self)
{
    struct error err;
    self->has_served = self->is_planned = self->has_noticed_signal = false;
    self->trouble.code = 0;
    self->state = STARTING;
    if (child_start(&self->child, &self->record, self->command.serve, &err))
        rest(self, &err);
    else
        save(self);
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
    record->restarts++;
    publish(self, PHASE_SERVING, "");
    tell(self, "resumed", "");
    alarm_clear(&self->alarm, record);
    return 0;
}

static void hand_over(struct supervisor *self)
{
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

/* Changes nothing unless the old nbdkit has nothing left to lose and the new one loads. */
static int begin_restart(struct supervisor *self, struct error *err)
{
    struct utterance said;
    if (self->command.is_scratch)
        return FAIL(err, EINVAL, "a scratch JBOD would lose its data with nbdkit; use dir=");
    if (process_run(self->command.trial, TRIAL_MS, &said, err))
        return FAIL_WITHIN(err, "the new nbdkit would not start");
    if (client_prepare_for_successor(&self->record, err))
        return err->code;
    self->is_planned = true;
    leave_service(self, "on request");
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
    if (kernel_resize(&self->record.device, size, err))
        return err->code;
    self->record.size = size;
    save(self);
    tell(self, "grown", size_format(size).text);
    return 0;
}

static int execute(void *context, const char *command, struct error *err)
{
    struct supervisor *self = context;
    if (self->state == FAILED)
        return FAIL(err, EIO, "the device has failed: %s", self->record.reason);
    if (self->state != SERVING)
        return FAIL(err, EAGAIN, "nbdkit is being restarted: %s", self->record.reason);
    if (strcmp(command, "restart") == 0)
        return begin_restart(self, err);
    if (strcmp(command, "resize") == 0)
        return resize(self, err);
    return FAIL(err, EINVAL, "the supervisor is too old for '%.40s'", command);
}

static void begin_leaving(struct supervisor *self)
{
    struct error err;
    if (!is_attached(self)) {
        error_set(&err, EINTR, "interrupted");
        give_up_attaching(self, &err);
    } else if (self->state == FAILED || !kernel_is_ours(&self->record.device)) {
        finish(self, FOREVER);
    } else if (!process_is_alive(self->closer)) {
        if (detach_check_unused(&self->record, &err))
            tell(self, "detaching once it is free", err.text);
        if (shutdown_start_closer(&self->record, &self->closer, &err))
            tell(self, "cannot detach", err.text);
    }
}

static void take_signals(struct supervisor *self)
{
    struct signalfd_siginfo info;
    while (self->state != DONE && read(self->signals, &info, sizeof info) == sizeof info) {
        if (info.ssi_signo == SIGNAL_ABANDON)
            finish(self, FORCED_PATIENCE_MS);
        else if (info.ssi_signo == SIGTERM || info.ssi_signo == SIGINT)
            begin_leaving(self);
    }
}

static void tick(struct supervisor *self)
{
    struct error err;
    if (!kernel_is_ours(&self->record.device)) {
        finish(self, FOREVER);
    } else if (shutdown_check(&self->watch, &self->record, &err)) {
        fail_device(self, err.text);
    } else if (self->state == STOPPING) {
        child_dismiss(&self->record); /* A client may have come since. */
    } else if (self->state == SERVING && !self->closer.pid && !self->has_noticed_signal &&
               child_is_asked_to_end(&self->child)) {
        self->has_noticed_signal = true;
        if (begin_restart(self, &err))
            tell(self, "nbdkit got a signal to end, but stays", err.text);
    }
    self->next_tick = now_ms() + TICK_MS;
}

static void notice_lost_channel(struct supervisor *self)
{
    if (kernel_is_ours(&self->record.device))
        leave_service(self, "the connection to it has closed");
    else
        finish(self, FOREVER);
}

static void collect_child(struct supervisor *self)
{
    struct error why;
    if (!child_reap(&self->child, self->has_served, &why) || self->state >= FAILED)
        return;
    if (self->state == SERVING)
        leave_service(self, why.text);
    rest(self, self->trouble.code && !self->child.complaint.code ? &self->trouble : &why);
}

static int idle_time(const struct supervisor *self)
{
    if (self->state == FAILED)
        return -1;
    if (self->state == STARTING || !is_attached(self))
        return START_POLL_MS;
    bool starts_first = self->state == RESTING && self->next_start < self->next_tick;
    int64_t left = (starts_first ? self->next_start : self->next_tick) - now_ms();
    return left < 0 ? 0 : (int)left;
}

static void step(struct supervisor *self)
{
    enum { SIGNALS, OUTPUT, LISTENER, CHANNEL, CALLER };
    struct pollfd events[] = {[SIGNALS] = {self->signals, POLLIN, 0},
                              [OUTPUT] = {self->child.output, POLLIN, 0},
                              [LISTENER] = {self->listener, POLLIN, 0},
                              [CHANNEL] = {self->channel.fd, POLLRDHUP, 0},
                              [CALLER] = {is_attached(self) ? -1 : self->hooks->caller, 0, 0}};
    poll(events, COUNT_OF(events), idle_time(self));
    child_relay(&self->child);
    take_signals(self);
    if (events[CALLER].revents && self->state != DONE)
        begin_leaving(self);
    collect_child(self);
    if (self->state == SERVING && events[CHANNEL].revents)
        notice_lost_channel(self);
    if (self->state == RESTING && now_ms() >= self->next_start)
        start_child(self);
    if (self->state == STARTING && child_is_listening(&self->record))
        hand_over(self);
    if (self->state != DONE && events[LISTENER].revents)
        request_answer(self->listener, &self->record, execute, self);
    if (self->state < FAILED && is_attached(self) && now_ms() >= self->next_tick)
        tick(self);
}

static int take_over_signals(struct supervisor *self, struct error *err)
{
    static const int TAKEN[] = {SIGTERM, SIGINT, SIGHUP, SIGPIPE, SIGTSTP, SIGCHLD, SIGNAL_ABANDON};
    sigset_t signals;
    sigemptyset(&signals);
    for (size_t i = 0; i < COUNT_OF(TAKEN); i++)
        sigaddset(&signals, TAKEN[i]);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    signal(SIGCHLD, SIG_DFL); /* Ignoring it is inherited, and would discard exit statuses. */
    self->signals = signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
    return self->signals < 0 ? FAIL_ERRNO(err, "cannot watch signals") : 0;
}

static int set_up(struct supervisor *self, const struct attach_options *options, struct error *err)
{
    struct record *record = &self->record;
    char pid[16];
    size_t length = (size_t)snprintf(pid, sizeof pid, "%d\n", getpid());
    if (record_save(record, err) || command_compose(options, record, &self->command, err) ||
        request_listen(record, &self->listener, err) ||
        alarm_open(&self->alarm, self->command.on_event, record, self->hooks->log, err) ||
        file_publish(record_file(record, "supervisor.pid").text, pid, length, err))
        return err->code;
    self->wanted_index = options->index;
    return chdir("/") ? FAIL_ERRNO(err, "cannot change to /") : 0;
}

static int tear_down(struct supervisor *self, struct error *err)
{
    struct error ignored;
    drop_channel(self);
    process_signal(self->closer, SIGKILL);
    self->record.nbdkit = self->child.process;
    int rc = detach_cut_off(&self->record, self->end_by, err);
    child_reap(&self->child, true, &ignored);
    if (!rc)
        record_remove(&self->record);
    if (!rc && is_attached(self))
        tell(self, "detached", "");
    if (self->outcome.code)
        *err = self->outcome;
    return self->outcome.code ? self->outcome.code : rc;
}

static int run(struct supervisor *self, const struct attach_options *options, struct error *err)
{
    if (geteuid() != 0)
        return FAIL(err, EPERM, "attaching needs root");
    if (kernel_prepare(options->index, err) || take_over_signals(self, err) ||
        detach_claim_folder(options->name ? options->name : "", &self->record, err))
        return err->code;
    process_join_io_path(self->hooks->log);
    if (set_up(self, options, err))
        give_up_attaching(self, err);
    else
        start_child(self);
    while (self->state != DONE)
        step(self);
    return tear_down(self, err);
}

int supervise(const struct attach_options *options, const struct supervisor_hooks *hooks,
              struct error *err)
{
    struct supervisor *self = calloc(1, sizeof *self);
    if (!self)
        return FAIL_MEMORY(err);
    self->hooks = hooks;
    self->child = (struct child){.output = -1, .log = hooks->log};
    self->channel.fd = self->signals = self->listener = self->reservation = -1;
    int rc = run(self, options, err);
    close(self->signals);
    close(self->listener);
    close(self->reservation);
    alarm_close(&self->alarm);
    free(self);
    return rc;
}
