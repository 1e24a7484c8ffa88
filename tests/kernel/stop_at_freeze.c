/* Preloaded into nbdkit, this stops a process just before or after the next FIFREEZE: the one whose
 * pid is in /tmp/stop-before or /tmp/stop-after, or for 0 the caller. Then it removes that file. */
#include <errno.h>
#include <linux/fs.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int ioctl(int fd, unsigned long request, ...);

static void stop_as_told(const char *path)
{
    char line[32] = "";
    int saved = errno;
    FILE *file = fopen(path, "re");
    if (file && fgets(line, sizeof line, file)) {
        pid_t pid = (pid_t)strtol(line, NULL, 10);
        if (pid)
            kill(pid, SIGSTOP);
        unlink(path);
        if (!pid)
            kill(getpid(), SIGSTOP);
    }
    if (file)
        fclose(file);
    errno = saved;
}

int ioctl(int fd, unsigned long request, ...)
{
    va_list rest;
    va_start(rest, request);
    void *argument = va_arg(rest, void *);
    va_end(rest);
    if (request == FIFREEZE)
        stop_as_told("/tmp/stop-before");
    int rc = (int)syscall(SYS_ioctl, fd, request, argument);
    if (request == FIFREEZE)
        stop_as_told("/tmp/stop-after");
    return rc;
}
