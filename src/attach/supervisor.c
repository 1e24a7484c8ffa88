/* The supervisor's process: its set-up, and the loop that turns signals, requests and time into the
 * transitions that lifecycle.h draws. */
#include "attach/supervisor.h"

#include "attach/detach.h"
#include "attach/lifecycle.h"
#include "attach/orders.h"
#include "attach/request.h"
#include "util/file.h"
#include "util/numbers.h"
#include "util/thread.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <unistd.h>

enum { TICK_MS = 1000, START_POLL_MS = 10, STANDBY_POLL_MS = 100 };

static void begin_detaching(struct supervisor *self)
{
    struct error err;
    if (!is_attached(self)) {
        error_set(&err, EINTR, "interrupted");
        lifecycle_abort_attach(self, &err);
    } else if (self->state == FAILED || !kernel_is_ours(&self->record.device)) {
        lifecycle_finish(self, FOREVER);
    } else if (!process_is_alive(self->closer)) {
        if (detach_check_unused(&self->record, &err))
            lifecycle_log(self, "detaching once it is free", err.text);
        if (shutdown_start_closer(&self->record, &self->closer, &err))
            lifecycle_log(self, "cannot detach", err.text);
    }
}

static void take_signals(struct supervisor *self)
{
    struct signalfd_siginfo info;
    while (self->state != DONE && read(self->signals, &info, sizeof info) == sizeof info) {
        if (info.ssi_signo == SIGNAL_ABANDON)
            lifecycle_finish(self, FORCED_PATIENCE_MS);
        else if (info.ssi_signo == SIGTERM || info.ssi_signo == SIGINT || info.ssi_signo == SIGQUIT)
            begin_detaching(self);
    }
}

static void tick(struct supervisor *self)
{
    struct error err;
    if (!kernel_is_ours(&self->record.device)) {
        lifecycle_finish(self, FOREVER);
    } else if (shutdown_check(&self->watch, &self->record, &err)) {
        lifecycle_fail(self, err.text);
    } else if (self->state == STOPPING) {
        child_dismiss(&self->record); /* A client may have come since. */
    } else if (self->state == SERVING && !self->closer.pid && !self->has_noticed_signal &&
               child_is_asked_to_end(&self->child)) {
        self->has_noticed_signal = true;
        if (orders_restart(self, &err))
            lifecycle_log(self, "nbdkit got a signal to end, but stays", err.text);
    } else if (self->state == SERVING && self->next_resize && now_ms() >= self->next_resize &&
               orders_resize(self, &err)) {
        lifecycle_log(self, "cannot grow yet", err.text);
    }
    self->next_tick = now_ms() + TICK_MS;
}

static int idle_time(const struct supervisor *self)
{
    if (self->state == FAILED)
        return -1;
    if (!is_attached(self) && self->record.may_stand_by && now_ms() - self->began_at > TICK_MS)
        return STANDBY_POLL_MS;
    if (self->state == STARTING || !is_attached(self))
        return START_POLL_MS;
    bool starts_first = self->state == WAITING && self->next_start < self->next_tick;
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
        begin_detaching(self);
    process_collect(&self->releaser);
    lifecycle_collect_child(self);
    if (self->state == SERVING && events[CHANNEL].revents)
        lifecycle_notice_lost_channel(self);
    if (self->state == WAITING && now_ms() >= self->next_start)
        lifecycle_start_child(self);
    if (self->state == STARTING && child_is_listening(&self->record))
        lifecycle_serve(self);
    if (self->state != DONE && events[LISTENER].revents)
        request_answer(self->listener, &self->record, orders_execute, self);
    if (self->state < FAILED && is_attached(self) && now_ms() >= self->next_tick)
        tick(self);
}

static int take_over_signals(struct supervisor *self, struct error *err)
{
    static const int TAKEN[] = {SIGTERM, SIGINT,  SIGQUIT, SIGHUP,
                                SIGPIPE, SIGTSTP, SIGCHLD, SIGNAL_ABANDON};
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
    if (command_compose(options, record, &self->command, err) ||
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
    lifecycle_drop_channel(self);
    close(self->listener); /* nbdkit would not end while it waits for an answer. */
    self->listener = -1;
    process_signal(self->closer, SIGKILL);
    self->record.nbdkit = self->child.process;
    int rc = detach_disconnect(&self->record, self->end_by, err);
    child_reap(&self->child, true, &ignored);
    timer_stop(&self->timer);
    if (!rc)
        detach_remove_folder(&self->record);
    if (!rc && is_attached(self))
        lifecycle_log(self, "detached", "");
    if (self->outcome.code)
        *err = self->outcome;
    return self->outcome.code ? self->outcome.code : rc;
}

static int run(struct supervisor *self, const struct attach_options *options, struct error *err)
{
    if (geteuid() != 0)
        return FAIL(err, EPERM, "attaching needs root");
    if (kernel_prepare(options->index, err) || take_over_signals(self, err) ||
        detach_claim_folder(command_link_name(options), &self->record, err))
        return err->code;
    process_protect_from_low_memory(self->hooks->log);
    if (set_up(self, options, err))
        lifecycle_abort_attach(self, err);
    else
        lifecycle_start_child(self);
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
    self->began_at = now_ms();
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
