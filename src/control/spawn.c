/* posix_spawn cannot drop the settings, and doing so after it would be too late for the program's
 * first children. A fork would copy the cache's page tables, and stall requests meanwhile. That
 * leaves vfork, whose child runs in our memory, and so may only make system calls. The kernel
 * applies a vfork child's oom_score_adj to it alone. */
#include "control/spawn.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

/* The child writes ints to a pipe: STILL_PROTECTED, or the errno value of a failure to start. */
enum { REPORT_FD = STDERR_FILENO + 1, STILL_PROTECTED = -1 };

static void report(int fd, int value)
{
    if (write(fd, &value, sizeof value) < 0)
        _exit(127);
}

/* A positive score is no protection, and stays. */
static bool drop_oom_exemption(void)
{
    static const char PATH[] = "/proc/self/oom_score_adj";
    char sign = '\0';
    int fd = open(PATH, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT;
    bool is_exempt = read(fd, &sign, 1) != 1 || sign == '-';
    close(fd);
    if (!is_exempt)
        return true;
    fd = open(PATH, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool is_dropped = write(fd, "0", 1) == 1;
    close(fd);
    return is_dropped;
}

static bool drop_io_flusher(void)
{
    return prctl(PR_GET_IO_FLUSHER, 0, 0, 0, 0) != 1 || !prctl(PR_SET_IO_FLUSHER, 0, 0, 0, 0);
}

static void close_inherited(void)
{
    if (syscall(SYS_close_range, REPORT_FD + 1, ~0U, 0) == 0)
        return;
    /* Ours close on exec, and those that nbdkit opens or inherits have low numbers. */
    for (int fd = REPORT_FD + 1; fd < 256; fd++)
        close(fd);
}

static void reset_signals(void)
{
    for (int number = 1; number < NSIG; number++)
        signal(number, SIG_DFL);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

__attribute__((noinline, noreturn)) static void become_program(char *const *arguments,
                                                               char *const *environment, int pipe)
{
    if (dup2(pipe, REPORT_FD) < 0 || fcntl(REPORT_FD, F_SETFD, FD_CLOEXEC)) {
        report(pipe, errno);
        _exit(127);
    }
    close_inherited();
    bool is_killable = drop_oom_exemption();
    if (!drop_io_flusher() || !is_killable)
        report(REPORT_FD, STILL_PROTECTED);
    close(STDIN_FILENO);
    if (open("/dev/null", O_RDONLY) == STDIN_FILENO && dup2(STDERR_FILENO, STDOUT_FILENO) >= 0 &&
        !setpgid(0, 0)) {
        reset_signals();
        execve(arguments[0], arguments, environment);
    }
    report(REPORT_FD, errno);
    _exit(127);
}

/* Returns the pid, or a negative errno value. */
static pid_t start_child(char *const *arguments, char *const *environment, int pipe)
{
    /* One of our signal handlers must not run in the child. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pid_t pid = vfork(); /* NOLINT(clang-analyzer-security.insecureAPI.vfork) */
    if (pid == 0)
        become_program(arguments, environment, pipe); /* NOLINT(clang-analyzer-unix.Vfork) */
    pid_t result = pid < 0 ? -errno : pid;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return result;
}

int spawn_ordinary(char *const *arguments, char *const *environment, struct spawned *spawned)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC))
        return errno;
    *spawned = (struct spawned){.pid = start_child(arguments, environment, ends[1])};
    close(ends[1]);
    int rc = spawned->pid < 0 ? -spawned->pid : 0, value;
    while (read(ends[0], &value, sizeof value) == sizeof value) {
        if (value == STILL_PROTECTED)
            spawned->is_protected = true;
        else
            rc = value;
    }
    close(ends[0]);
    if (rc && spawned->pid > 0)
        waitpid(spawned->pid, NULL, 0);
    return rc;
}
