#include "attach/process.h"

#include "util/file.h"
#include "util/numbers.h"
#include "util/thread.h"

#include <dirent.h>
#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

/* Returns NULL, or text that the caller frees. */
static char *read_proc(pid_t pid, const char *file)
{
    char path[64], *text;
    size_t size;
    struct error ignored;
    snprintf(path, sizeof path, "/proc/%d/%s", pid, file);
    return file_load(path, MIB, &text, &size, &ignored) ? NULL : text;
}

struct process process_identify(pid_t pid)
{
    /* The second field is the name, which may hold anything. The start time is the 22nd. */
    char *text = read_proc(pid, "stat"), *at = text ? strrchr(text, ')') : NULL;
    for (int field = 2; at && field < 22; field++)
        at = strchr(at + 1, ' ');
    struct process process = {at ? pid : 0, at ? strtoull(at, NULL, 10) : 0};
    free(text);
    return process;
}

static int open_pidfd(struct process process)
{
    int fd = process.pid > 0 ? (int)syscall(SYS_pidfd_open, process.pid, 0) : -1;
    if (fd < 0 || process_identify(process.pid).started == process.started)
        return fd;
    close(fd);
    return -1;
}

bool process_await(struct process process, int64_t deadline)
{
    struct pollfd end = {open_pidfd(process), POLLIN, 0};
    if (end.fd < 0)
        return true;
    int64_t left;
    do {
        left = deadline - now_ms();
        poll(&end, 1, left < 0 ? 0 : (int)min_u64((uint64_t)left, 60000));
    } while (!end.revents && left > 0);
    close(end.fd);
    return end.revents;
}

bool process_is_alive(struct process process)
{
    return !process_await(process, 0);
}

void process_signal(struct process process, int signal)
{
    int fd = open_pidfd(process);
    if (fd < 0)
        return;
    syscall(SYS_pidfd_send_signal, fd, signal, NULL, 0);
    close(fd);
}

bool process_has_pending(struct process process, const sigset_t *signals)
{
    static const char FIELD[] = "\nShdPnd:";
    char *text = read_proc(process.pid, "status"), *at = text ? strstr(text, FIELD) : NULL;
    uint64_t pending = at ? strtoull(at + strlen(FIELD), NULL, 16) : 0;
    free(text);
    for (int signal = 1; pending; signal++, pending >>= 1)
        if (pending & 1 && sigismember(signals, signal) == 1)
            return true;
    return false;
}

static int unblock_as_tracer(struct process process, int signal)
{
    pid_t pid = process.pid;
    if (ptrace(PTRACE_SEIZE, pid, NULL, NULL))
        return errno == ESRCH ? ESRCH : EPERM;
    if (process_identify(pid).started != process.started)
        return ESRCH;
    int status;
    uint64_t mask;
    if (ptrace(PTRACE_INTERRUPT, pid, NULL, NULL) || waitpid(pid, &status, __WALL) != pid ||
        ptrace(PTRACE_GETSIGMASK, pid, sizeof mask, &mask))
        return EAGAIN;
    mask &= ~(UINT64_C(1) << (signal - 1));
    int rc = ptrace(PTRACE_SETSIGMASK, pid, sizeof mask, &mask) ? EAGAIN : 0;
    /* If it stopped to take a signal, and not for us, it must still get that signal. */
    long taken = status >> 16 == PTRACE_EVENT_STOP ? 0 : WSTOPSIG(status);
    ptrace(PTRACE_DETACH, pid, NULL, taken);
    return rc;
}

/* The tracer is a process of its own. If the thread is stuck in the kernel and does not stop, only
 * the tracer's death lets go of it. */
int process_unblock(struct process process, int signal)
{
    enum { PATIENCE_MS = 1000 };
    if (!process_is_alive(process))
        return ESRCH;
    pid_t tracer = fork();
    if (tracer < 0)
        return EAGAIN;
    if (tracer == 0)
        _exit(unblock_as_tracer(process, signal));
    if (!process_await(process_identify(tracer), now_ms() + PATIENCE_MS))
        kill(tracer, SIGKILL);
    int status;
    return waitpid(tracer, &status, 0) == tracer && WIFEXITED(status) ? WEXITSTATUS(status)
                                                                      : EAGAIN;
}

static bool was_accepted_on(int fd, const char *path)
{
    struct sockaddr_un local = {0}, peer;
    socklen_t local_size = sizeof local - 1, peer_size = sizeof peer;
    return !getsockname(fd, (struct sockaddr *)&local, &local_size) &&
           local.sun_family == AF_UNIX && strcmp(local.sun_path, path) == 0 &&
           !getpeername(fd, (struct sockaddr *)&peer, &peer_size);
}

void process_hang_up(struct process process, const char *path)
{
    int pidfd = open_pidfd(process);
    if (pidfd < 0)
        return;
    char name[64];
    snprintf(name, sizeof name, "/proc/%d/fd", process.pid);
    DIR *folder = opendir(name);
    for (struct dirent *entry; folder && (entry = readdir(folder));) {
        struct stat status;
        if (fstatat(dirfd(folder), entry->d_name, &status, 0) || !S_ISSOCK(status.st_mode))
            continue;
        int fd = (int)syscall(SYS_pidfd_getfd, pidfd, strtol(entry->d_name, NULL, 10), 0);
        if (fd < 0)
            continue;
        if (was_accepted_on(fd, path))
            shutdown(fd, SHUT_RDWR);
        close(fd);
    }
    if (folder)
        closedir(folder);
    close(pidfd);
}

static int spawn(const char *const *argv, const sigset_t *blocked, int output, pid_t *pid)
{
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t all, none;
    sigfillset(&all);
    sigemptyset(&none);
    posix_spawn_file_actions_init(&actions);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, blocked ? blocked : &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    int rc = ENOMEM;
    if (!posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0) &&
        !posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO) &&
        !posix_spawn_file_actions_adddup2(&actions, output, STDERR_FILENO))
        rc = posix_spawnp(pid, argv[0], &actions, &attributes, (char *const *)argv, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return rc;
}

int process_start(const char *const *argv, const sigset_t *blocked, struct process *process,
                  int *output, struct error *err)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK))
        return FAIL_ERRNO(err, "cannot run %s", argv[0]);
    pid_t pid = 0;
    int rc = spawn(argv, blocked, ends[1], &pid);
    close(ends[1]);
    if (rc) {
        close(ends[0]);
        return FAIL(err, rc, "cannot run %s: %s", argv[0],
                    rc == ENOENT ? "it is not in PATH" : strerror(rc));
    }
    *process = (struct process){pid, process_identify(pid).started};
    *output = ends[0];
    return 0;
}

int process_fork(int *kept, struct process *helper, struct error *err)
{
    pid_t parent = getpid(), pid = fork();
    if (pid < 0)
        return FAIL_ERRNO(err, "cannot fork");
    *helper = (struct process){pid, pid ? process_identify(pid).started : 0};
    if (pid)
        return 0;
    /* One of the supervisor's descriptors may be the device, which would never be free. */
    int first = STDERR_FILENO + 1;
    if (kept)
        *kept = dup2(*kept, first++);
    syscall(SYS_close_range, first, ~0U, 0);
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent)
        _exit(0);
    return 0;
}

void process_collect(struct process *helper)
{
    if (helper->pid && waitpid(helper->pid, NULL, WNOHANG) > 0)
        *helper = (struct process){0};
}

int process_run(const char *const *argv, int64_t limit_ms, struct first_line *said,
                struct error *err)
{
    struct process process;
    int output, status = 0;
    *said->text = '\0';
    int rc = process_start(argv, NULL, &process, &output, err);
    if (rc)
        return rc;
    bool ended = process_await(process, now_ms() + limit_ms);
    if (!ended)
        kill(process.pid, SIGKILL);
    waitpid(process.pid, &status, 0);
    ssize_t size = read(output, said->text, sizeof said->text - 1);
    close(output);
    said->text[size < 0 ? 0 : size] = '\0';
    said->text[strcspn(said->text, "\n")] = '\0';
    if (!ended)
        return FAIL(err, ETIMEDOUT, "%s did not end in time", argv[0]);
    if (status && *said->text)
        return FAIL(err, EIO, "%s", said->text);
    return status ? FAIL(err, EIO, "%s failed without a message", argv[0]) : 0;
}

void process_protect_from_low_memory(log_sink log)
{
    if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0))
        log_line(log, "jbodctl: a lack of memory may deadlock: PR_SET_IO_FLUSHER: %s",
                 strerror(errno));
    FILE *score = fopen("/proc/self/oom_score_adj", "we");
    if (score)
        fputs("-1000", score);
    if (!score || fclose(score))
        log_line(log, "jbodctl: the OOM killer may choose nbdkit: %s", strerror(errno));
}
