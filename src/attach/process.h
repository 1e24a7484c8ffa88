/* Other processes: starting them, and finding them again without mistaking a reused pid. */
#ifndef JBOD_ATTACH_PROCESS_H
#define JBOD_ATTACH_PROCESS_H

#include "util/log.h"

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>

struct process {
    pid_t pid; /* 0 for none. */
    uint64_t started;
};

struct process process_identify(pid_t pid);
bool process_is_alive(struct process process);
void process_signal(struct process process, int signal);
bool process_has_pending(struct process process, const sigset_t *signals);
/* Takes `signal` out of the mask of its main thread, as a debugger would. Gives EPERM if that is
 * not allowed, and EAGAIN if it is worth another try. */
int process_unblock(struct process process, int signal);
/* Returns whether it has ended by `deadline`, a now_ms() value. */
bool process_await(struct process process, int64_t deadline);
/* Shuts down every connection that the process has accepted on the Unix socket `path`. */
void process_hang_up(struct process process, const char *path);

/* Starts a program from PATH, in its own session, with `blocked` (or NULL) as its signal mask.
 * `output` gets a pipe with all that it prints. Neither end of the pipe ever blocks. */
int process_start(const char *const *argv, const sigset_t *blocked, struct process *process,
                  int *output, struct error *err);

/* Forks a helper that dies with this process, and keeps only the standard streams and `*kept`,
 * which is optional and may get another number. In the helper, `*helper` is none. */
int process_fork(int *kept, struct process *helper, struct error *err);
/* Collects a helper that has ended, and then makes `*helper` none. */
void process_collect(struct process *helper);

/* Runs a program for at most `limit_ms`. `said` gets the start of its output, on one line. */
struct first_line {
    char text[512];
};
int process_run(const char *const *argv, int64_t limit_ms, struct first_line *said,
                struct error *err);

/* Writing pages out takes this process, so it must neither wait for that nor be killed to make
 * room. Its children inherit both settings. */
void process_protect_from_low_memory(log_sink log);

#endif
