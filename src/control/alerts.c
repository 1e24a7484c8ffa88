/* Programs start in the order of their events. Each normally ends before the next starts, but one
 * that takes long is overtaken, so a hanging program does not silence later alerts. */
#include "control/alerts.h"

#include "control/notices.h"
#include "control/spawn.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    MAX_RUNS = 8,
    TIME_LIMIT_MS = 60 * 1000,
    HEAD_START_MS = 2000,
    CLOSING_MS = 3000,
    CLOSING_HEAD_START_MS = 200,
    POLL_MS = 20,
    IDLE_MS = 1000,
};

static const char CONTROL_VARIABLE[] = "JBOD_CONTROL=";

struct run {
    pid_t pid;
    int64_t started_at;
    bool is_killed;
    struct notice notice;
};

struct alerts {
    const char *program;
    char **environment, *control_variable;
    log_sink log;
    pthread_mutex_t lock; /* For `notices`. */
    struct notices notices;
    struct routine runner;
    struct run runs[MAX_RUNS]; /* Oldest first. */
    size_t run_count;
};

static void log_run(const struct alerts *alerts, const struct run *run, const char *outcome)
{
    log_line(alerts->log, "on-event: '%s %s%s%s' %s", alerts->program,
             event_name(run->notice.event), *run->notice.member ? " " : "", run->notice.member,
             outcome);
}

static void start_run(struct alerts *alerts, const struct notice *notice)
{
    assert(alerts->run_count < MAX_RUNS);
    struct run run = {.started_at = now_ms(), .notice = *notice};
    char *arguments[] = {(char *)alerts->program, (char *)event_name(notice->event),
                         run.notice.member, NULL};
    struct spawned spawned;
    if (!(errno = spawn_ordinary(arguments, alerts->environment, &spawned))) {
        run.pid = spawned.pid;
        alerts->runs[alerts->run_count++] = run;
        if (spawned.is_protected)
            log_run(alerts, &run, "could not give up our protection from a lack of memory");
        return;
    }
    struct error err;
    error_set_errno(&err, "cannot be run%s", errno == ENOEXEC ? "; a script needs a #! line" : "");
    log_run(alerts, &run, err.text);
}

static void kill_run(const struct alerts *alerts, struct run *run, const char *outcome)
{
    if (run->is_killed)
        return;
    run->is_killed = true;
    kill(-run->pid, SIGKILL);
    log_run(alerts, run, outcome);
}

static bool has_ended(const struct alerts *alerts, const struct run *run)
{
    int status = 0; /* It stays so if SIGCHLD is ignored, and the kernel has reaped. */
    if (waitpid(run->pid, &status, WNOHANG) == 0)
        return false;
    char outcome[64];
    snprintf(outcome, sizeof outcome, "failed with %s %d", WIFEXITED(status) ? "status" : "signal",
             WIFEXITED(status) ? WEXITSTATUS(status) : WTERMSIG(status));
    if (status && !run->is_killed)
        log_run(alerts, run, outcome);
    return true;
}

static void reap(struct alerts *alerts)
{
    size_t left = 0;
    for (size_t i = 0; i < alerts->run_count; i++) {
        struct run *run = &alerts->runs[i];
        if (has_ended(alerts, run))
            continue;
        if (now_ms() - run->started_at >= TIME_LIMIT_MS)
            kill_run(alerts, run, "is killed after a minute");
        alerts->runs[left++] = *run;
    }
    alerts->run_count = left;
}

static bool may_start(const struct alerts *alerts, int64_t head_start_ms)
{
    size_t count = alerts->run_count;
    return count == 0 ||
           (count < MAX_RUNS && now_ms() - alerts->runs[count - 1].started_at >= head_start_ms);
}

/* Returns how many events still wait. */
static size_t advance(struct alerts *alerts, bool closing)
{
    reap(alerts);
    struct notice notice;
    pthread_mutex_lock(&alerts->lock);
    bool is_due = may_start(alerts, closing ? CLOSING_HEAD_START_MS : HEAD_START_MS) &&
                  notices_take(&alerts->notices, now_ms(), closing, &notice);
    size_t waiting = notices_waiting(&alerts->notices);
    uint64_t dropped = alerts->notices.dropped;
    alerts->notices.dropped = 0;
    pthread_mutex_unlock(&alerts->lock);
    if (dropped)
        log_line(alerts->log, "on-event: the queue is full, and %" PRIu64 " events are dropped",
                 dropped);
    if (is_due)
        start_run(alerts, &notice);
    return waiting;
}

static int64_t attend(void *argument)
{
    struct alerts *alerts = argument;
    size_t waiting = advance(alerts, false);
    if (alerts->run_count)
        return POLL_MS;
    return waiting ? IDLE_MS : TIME_LIMIT_MS;
}

int alerts_check_program(const char *program, struct error *err)
{
    struct stat status;
    if (stat(program, &status) || access(program, X_OK))
        return FAIL_ERRNO(err, "on-event needs the path of a program, with no arguments: %s",
                          program);
    return S_ISREG(status.st_mode) ? 0 : FAIL(err, EINVAL, "on-event: %s is not a file", program);
}

static int make_environment(struct alerts *alerts, const char *control_path, struct error *err)
{
    size_t count = 0;
    while (environ[count])
        count++;
    char **next = alerts->environment = calloc(count + 2, sizeof *next);
    if (!next)
        return FAIL_MEMORY(err);
    for (size_t i = 0; i < count; i++)
        if (strncmp(environ[i], CONTROL_VARIABLE, strlen(CONTROL_VARIABLE)) != 0)
            *next++ = environ[i];
    if (control_path && asprintf(next, "%s%s", CONTROL_VARIABLE, control_path) < 0)
        return FAIL_MEMORY(err);
    alerts->control_variable = *next;
    return 0;
}

int alerts_open(const char *program, const char *control_path, log_sink log, struct alerts **out,
                struct error *err)
{
    struct alerts *alerts = calloc(1, sizeof *alerts);
    if (!alerts)
        return FAIL_MEMORY(err);
    alerts->program = program;
    alerts->log = log;
    pthread_mutex_init(&alerts->lock, NULL);
    routine_init(&alerts->runner, attend, alerts);
    int rc = make_environment(alerts, control_path, err);
    if (rc)
        alerts_close(alerts);
    else
        *out = alerts;
    return rc;
}

int alerts_start(struct alerts *alerts, struct error *err)
{
    return routine_start(&alerts->runner, err);
}

void alerts_raise(struct alerts *alerts, enum event event, const char *member)
{
    pthread_mutex_lock(&alerts->lock);
    bool is_news = notices_add(&alerts->notices, event, member, now_ms());
    pthread_mutex_unlock(&alerts->lock);
    if (is_news)
        routine_wake(&alerts->runner);
}

static void finish(struct alerts *alerts)
{
    int64_t deadline = now_ms() + CLOSING_MS;
    size_t waiting;
    while (((waiting = advance(alerts, true)) || alerts->run_count) && now_ms() < deadline) {
        if (waiting && alerts->run_count == MAX_RUNS)
            kill_run(alerts, &alerts->runs[0], "is killed at shutdown");
        sleep_ms(POLL_MS);
    }
    for (size_t i = 0; i < alerts->run_count; i++)
        kill_run(alerts, &alerts->runs[i], "is killed at shutdown");
    /* Even a killed process can be stuck in the kernel. */
    for (deadline += CLOSING_HEAD_START_MS; alerts->run_count && now_ms() < deadline; reap(alerts))
        sleep_ms(POLL_MS);
    if (waiting)
        log_line(alerts->log, "on-event: %zu events are dropped at shutdown", waiting);
}

void alerts_close(struct alerts *alerts)
{
    if (!alerts)
        return;
    routine_stop(&alerts->runner);
    finish(alerts);
    free(alerts->control_variable);
    free(alerts->environment);
    free(alerts);
}
