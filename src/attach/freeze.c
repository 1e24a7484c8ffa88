#include "attach/freeze.h"

#include "attach/freeze_helpers.h"
#include "util/file.h"
#include "util/thread.h"

#include <libgen.h>
#include <stdlib.h>
#include <unistd.h>

enum { WATCH_MS = 100, IDLE_MS = 3600 * 1000 };

struct freeze {
    struct file_path folder, path; /* The attachment's and the plan's, or empty. */
    log_sink log;
    atomic_bool is_interrupted;
    struct routine watcher;
    pthread_mutex_t lock;     /* Guards the rest. */
    struct freeze_plan *plan; /* NULL once it is over and not in use. */
    bool is_in_use;           /* From freeze_begin to freeze_end. */
    struct process child;     /* The freezer or a rescuer. */
};

/* Stands in for helpers that are dead or stopped. Returns whether the freeze is over. */
static bool tend(struct freeze *self)
{
    ASSERT_LOCKED(&self->lock);
    struct freeze_plan *plan = self->plan;
    process_collect(&self->child);
    bool is_starting = self->child.pid && !plan->freezer.pid;
    if (!freeze_plan_is_overdue(plan) && (is_starting || process_is_alive(plan->freezer)))
        return false;
    process_signal(self->child, is_starting ? SIGKILL : SIGCONT);
    if (!freeze_urge_helpers(plan) || self->child.pid)
        return false;
    if (!freeze_plan_needs_thaw(plan))
        return true;
    struct error err;
    if (freeze_start_rescuer(plan, &self->child, &err))
        log_line(self->log, "cannot thaw yet: %s", err.text);
    else
        log_line(self->log,
                 "the processes that froze the filesystem have died, so another thaws it");
    return false;
}

static void discard_if_over(struct freeze *self)
{
    if (!self->plan || !tend(self) || self->is_in_use)
        return;
    if (self->plan->remark.code)
        log_line(self->log, "%s", self->plan->remark.text);
    if (*self->path.text)
        unlink(self->path.text);
    freeze_plan_close(self->plan);
    self->plan = NULL;
}

static int64_t watch(void *argument)
{
    struct freeze *self = argument;
    pthread_mutex_lock(&self->lock);
    discard_if_over(self);
    int64_t rest = self->plan ? WATCH_MS : IDLE_MS;
    pthread_mutex_unlock(&self->lock);
    return rest;
}

int freeze_open(const char *supervisor_path, log_sink log, struct freeze **out, struct error *err)
{
    struct freeze *self = calloc(1, sizeof *self);
    if (!self)
        return FAIL_MEMORY(err);
    self->log = log;
    pthread_mutex_init(&self->lock, NULL);
    routine_init(&self->watcher, watch, self);
    if (supervisor_path) {
        struct file_path socket = file_path_of("%s", supervisor_path);
        self->folder = file_path_of("%s", dirname(socket.text));
        self->path = file_path_of("%s/" FREEZE_FILE, self->folder.text);
        self->plan = freeze_plan_load(self->path.text);
    }
    if (self->plan && routine_start(&self->watcher, err)) {
        freeze_close(self);
        return error_nonzero(err->code);
    }
    *out = self;
    return 0;
}

static void pause_unlocked(struct freeze *self)
{
    pthread_mutex_unlock(&self->lock);
    sleep_ms(FREEZE_POLL_MS);
    pthread_mutex_lock(&self->lock);
}

static int check_interruption(const struct freeze *self, struct error *err)
{
    return self->is_interrupted ? FAIL(err, ECANCELED, "nbdkit is ending") : 0;
}

static int await_turn(struct freeze *self, struct error *err)
{
    for (int64_t deadline = now_ms() + FREEZE_LIMIT_MS;; pause_unlocked(self)) {
        discard_if_over(self);
        if (check_interruption(self, err))
            return err->code;
        if (!self->plan)
            return 0;
        if (now_ms() >= deadline)
            return FAIL(err, EBUSY, "the last freeze still waits for the device");
    }
}

static int await_frost(struct freeze *self, struct error *err)
{
    struct freeze_plan *plan = self->plan;
    for (;; pause_unlocked(self)) {
        bool is_over = tend(self);
        if (plan->stage == STAGE_FROZEN || (is_over && plan->stage == STAGE_RELEASED))
            return 0;
        if (is_over && plan->trouble.code)
            return FAIL(err, plan->trouble.code, "%s", plan->trouble.text);
        if (freeze_plan_is_overdue(plan))
            return FAIL(err, ETIMEDOUT, "it took over %d seconds",
                        (plan->guard.pid ? FREEZE_LIMIT_MS : SYNC_LIMIT_MS) / 1000);
        if (is_over)
            return FAIL(err, EIO, "the process that was freezing it has died");
        if (check_interruption(self, err))
            return err->code;
    }
}

static int begin(struct freeze *self, const struct devices *devices, bool *is_frozen,
                 struct error *err)
{
    if (await_turn(self, err) || (!self->watcher.running && routine_start(&self->watcher, err)) ||
        freeze_plan_create(*self->path.text ? self->path.text : NULL, devices, &self->plan, err))
        return err->code;
    self->is_in_use = true;
    routine_wake(&self->watcher);
    int rc = freeze_start_freezer(self->plan, &self->child, err);
    if (!rc)
        rc = await_frost(self, err);
    if (rc)
        freeze_plan_abandon(self->plan);
    *is_frozen = self->is_in_use = !rc && self->plan->count;
    return rc;
}

static int find_devices(const struct freeze *self, struct devices *devices, struct error *err)
{
    if ((*self->folder.text && devices_add_attached(devices, self->folder.text, err)) ||
        (!devices->count && devices_add_served(devices, err)))
        return err->code;
    struct error why;
    if (devices->count && freeze_check_possible(&why)) {
        log_line(self->log, "no filesystem is frozen for the snapshot, since %s", why.text);
        devices->count = 0;
    }
    return devices_add_stacked(devices, err);
}

int freeze_begin(struct freeze *self, bool *is_frozen, struct error *err)
{
    struct devices devices = {0};
    *is_frozen = false;
    int rc = find_devices(self, &devices, err);
    if (!rc && devices.count) {
        pthread_mutex_lock(&self->lock);
        rc = begin(self, &devices, is_frozen, err);
        pthread_mutex_unlock(&self->lock);
    }
    return rc ? FAIL_WITHIN(err, "cannot freeze the filesystem") : 0;
}

int freeze_end(struct freeze *self, struct error *err)
{
    pthread_mutex_lock(&self->lock);
    assert(self->is_in_use);
    struct freeze_plan *plan = self->plan;
    bool has_lasted = freeze_plan_advance(plan, STAGE_FROZEN, STAGE_RELEASED);
    bool is_late = now_ms() >= plan->deadline;
    plan->deadline = now_ms();
    for (int64_t deadline = now_ms() + FREEZE_LIMIT_MS;
         !tend(self) && !self->is_interrupted && now_ms() < deadline;)
        pause_unlocked(self);
    int rc = 0;
    if (!has_lasted && is_late)
        rc = FAIL(err, ETIMEDOUT, "the filesystem was thawed too early, at the limit of %d seconds",
                  FREEZE_LIMIT_MS / 1000);
    else if (!has_lasted)
        rc = FAIL(err, EIO, "the filesystem was thawed too early: the process that froze it died");
    else if (plan->was_thawed_by_others)
        rc = FAIL(err, EIO, "the filesystem was thawed too early, by another program");
    else if (freeze_plan_has(plan, FROST_THEIRS))
        rc = FAIL(err, EIO, "another program had frozen the filesystem, and may have thawed it");
    self->is_in_use = false;
    pthread_mutex_unlock(&self->lock);
    return rc;
}

void freeze_interrupt(struct freeze *self)
{
    if (self)
        self->is_interrupted = true;
}

void freeze_close(struct freeze *self)
{
    if (!self)
        return;
    routine_stop(&self->watcher);
    freeze_plan_close(self->plan);
    free(self);
}
