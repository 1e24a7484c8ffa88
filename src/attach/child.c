#include "attach/child.h"

#include "attach/client.h"

#include <assert.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static sigset_t blocked_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGHUP);
    sigaddset(&signals, SIGQUIT);
    return signals;
}

int child_start(struct child *child, const struct record *record, const char *const *argv,
                struct error *err)
{
    assert(!child->process.pid);
    unlink(record_file(record, "nbd").text);
    unlink(record_file(record, "nbdkit.pid").text);
    child->pending_size = 0;
    child->complaint.code = 0;
    child->is_final = false;
    *child->said = '\0';
    sigset_t blocked = blocked_signals();
    return process_start(argv, &blocked, &child->process, &child->output, err);
}

bool child_is_listening(const struct record *record)
{
    return access(record_file(record, "nbdkit.pid").text, F_OK) == 0;
}

static void take_line(struct child *child, const char *line)
{
    static const char ERROR[] = "error: ";
    const char *error = strstr(line, ERROR), *verdict = strstr(line, "cannot resume: ");
    if (verdict || (error && !child->complaint.code))
        error_set(&child->complaint, EIO, "%s", verdict ? verdict : error + strlen(ERROR));
    child->is_final |= verdict != NULL;
    size_t used = strlen(child->said);
    snprintf(child->said + used, sizeof child->said - used, "%s\n", line);
    if (!strstr(child->said_by_failed_start, line))
        log_line(child->log, "%s", line);
}

void child_relay(struct child *child)
{
    /* Bounded, so that a flood cannot keep the supervisor from its work. */
    for (int turns = 0; child->output >= 0 && turns < 64; turns++) {
        char *line = child->pending;
        size_t room = sizeof child->pending - 1 - child->pending_size;
        ssize_t got = read(child->output, line + child->pending_size, room);
        if (got < 0)
            return;
        char *end = line + child->pending_size + got;
        for (char *newline; (newline = memchr(line, '\n', (size_t)(end - line)));) {
            *newline = '\0';
            take_line(child, line);
            line = newline + 1;
        }
        if (line < end && (!got || (line == child->pending && (size_t)got == room))) {
            *end = '\0';
            take_line(child, line);
            line = end;
        }
        child->pending_size = (size_t)(end - line);
        memmove(child->pending, line, child->pending_size);
        if (!got) {
            close(child->output);
            child->output = -1;
        }
    }
}

void child_note_service(struct child *child)
{
    *child->said_by_failed_start = '\0';
}

bool child_reap(struct child *child, bool has_served, struct error *why)
{
    int status;
    if (!child->process.pid || waitpid(child->process.pid, &status, WNOHANG) <= 0)
        return false;
    child_relay(child);
    if (child->output >= 0) /* A program that it started may hold the pipe. */
        close(child->output);
    child->output = -1;
    child->process = (struct process){0};
    child->is_final &= !has_served;
    memcpy(child->said_by_failed_start, child->said, sizeof child->said);
    if (has_served)
        child_note_service(child);
    if (child->complaint.code && !has_served)
        *why = child->complaint;
    else if (WIFSIGNALED(status))
        error_set(why, EIO, "nbdkit died of signal %d", WTERMSIG(status));
    else
        error_set(why, EIO, "nbdkit exited with status %d", WEXITSTATUS(status));
    return true;
}

bool child_is_asked_to_end(const struct child *child)
{
    sigset_t blocked = blocked_signals();
    return process_has_pending(child->process, &blocked);
}

void child_dismiss(const struct record *record)
{
    process_hang_up(record->nbdkit, record_file(record, "nbd").text);
    struct error ignored;
    /* It would not end while a read waits for a server. */
    if (record_is_snapshot(record) && client_check_health(record, &ignored) == EHOSTDOWN)
        process_signal(record->nbdkit, SIGKILL);
    process_signal(record->nbdkit, SIGINT);
    /* Where that is not allowed, as under a debugger, a flush leaves it nothing to lose. */
    if (process_unblock(record->nbdkit, SIGINT) == EPERM && !client_flush(record, &ignored))
        process_signal(record->nbdkit, SIGKILL);
}
