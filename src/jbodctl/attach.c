/* The commands that attach, detach and restart a device. */
#include "attach/detach.h"
#include "attach/request.h"
#include "attach/supervisor.h"
#include "cli/cli.h"
#include "jbodctl/commands.h"
#include "util/libc.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

/* The supervisor's end of a pipe to the waiting command, which gets a byte on success. */
enum { CALLER_FD = STDERR_FILENO + 1 };
static atomic_bool is_in_background, is_announced;

static void send_to_syslog(const char *line)
{
    static const struct sockaddr_un ADDRESS = {AF_UNIX, "/dev/log"};
    static const int TYPES[] = {SOCK_DGRAM, SOCK_STREAM};
    char text[LOG_LINE_SIZE + 64];
    snprintf(text, sizeof text, "<%d>jbod-attach[%d]: %s\n", LOG_DAEMON | LOG_WARNING, getpid(),
             line);
    for (size_t i = 0; i < COUNT_OF(TYPES); i++) {
        int fd = socket(AF_UNIX, TYPES[i] | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
        if (fd < 0)
            return;
        if (!connect(fd, (const struct sockaddr *)&ADDRESS, sizeof ADDRESS))
            send(fd, text, strlen(text), MSG_NOSIGNAL);
        close(fd);
    }
}

/* Whoever reads the log may be waiting for this very device, so a line that would wait is dropped,
 * which syslog(3) cannot do. */
static void log_event(const char *line)
{
    if (is_in_background) {
        send_to_syslog(line);
        return;
    }
    if (is_announced && poll(&(struct pollfd){STDERR_FILENO, POLLOUT, 0}, 1, 0) <= 0)
        return;
    /* An error that ends the attach is printed as jbodctl's own. */
    if (is_announced || !strstr(line, "error: "))
        fprintf(stderr, "%s\n", line);
}

static int announce(const char *path, struct error *err)
{
    is_announced = puts(path) >= 0 && fflush(stdout) == 0;
    return is_announced ? 0 : FAIL_ERRNO(err, "cannot write the output");
}

static int announce_and_daemonize(const char *path, struct error *err)
{
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null < 0)
        return FAIL_ERRNO(err, "cannot open /dev/null");
    int rc = announce(path, err);
    if (!rc) {
        for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
            dup2(null, fd);
        is_in_background = true;
        rc = write(CALLER_FD, "", 1) == 1 ? close(CALLER_FD) : FAIL_ERRNO(err, "interrupted");
    }
    close(null);
    return rc;
}

static int run_supervisor(const struct attach_options *options,
                          const struct supervisor_hooks *hooks)
{
    struct error err;
    /* An inherited descriptor could keep a pipeline waiting, or a filesystem busy. */
    syscall(SYS_close_range, hooks->caller < 0 ? CALLER_FD : CALLER_FD + 1, ~0U, 0);
    int rc = supervise(options, hooks, &err);
    if (rc && is_in_background)
        log_event(err.text);
    die_on_error(rc, EXIT_FAILURE, &err);
    return EXIT_SUCCESS;
}

static int run_in_background(const struct attach_options *options)
{
    int ends[2];
    signal(SIGCHLD, SIG_DFL);
    pid_t pid = pipe(ends) ? -1 : fork();
    if (pid < 0)
        die(EXIT_FAILURE, "cannot start the supervisor: %s", strerror(errno));
    if (pid == 0) {
        close(ends[0]);
        dup2(ends[1], CALLER_FD);
        fcntl(CALLER_FD, F_SETFD, FD_CLOEXEC);
        setsid();
        return run_supervisor(
            options, &(struct supervisor_hooks){log_event, announce_and_daemonize, CALLER_FD});
    }
    close(ends[1]);
    char ready;
    int status = 0;
    if (TEMP_FAILURE_RETRY(read(ends[0], &ready, 1)) == 1)
        return EXIT_SUCCESS;
    if (waitpid(pid, &status, 0) == pid && WIFSIGNALED(status))
        die(EXIT_FAILURE, "the supervisor died of signal %d", WTERMSIG(status));
    return EXIT_FAILURE;
}

int command_attach(const struct invocation *invocation)
{
    struct attach_options options = {.index = ANY_DEVICE,
                                     .name = invocation->name,
                                     .plugin = invocation->plugin,
                                     .pool = invocation->pool,
                                     .read_only = invocation->read_only,
                                     .parameters = invocation->words,
                                     .parameter_count = invocation->word_count};
    struct error err;
    if (invocation->device)
        die_on_error(device_parse(invocation->device, &options.index, &err), EXIT_USAGE, &err);
    if (invocation->target.psk)
        die(EXIT_USAGE, "attach takes the key as the plugin's parameter psk=FILE");
    die_on_error(command_check(&options, &err), EXIT_USAGE, &err);
    if (!invocation->foreground)
        return run_in_background(&options);
    return run_supervisor(&options, &(struct supervisor_hooks){log_event, announce, -1});
}

void find_attachment(const char *device, int failure, struct record *record)
{
    struct error err;
    int rc = record_find(device, record, &err);
    die_on_error(rc, rc == EINVAL ? EXIT_USAGE : failure, &err);
}

static void warn(const char *line)
{
    fprintf(stderr, "%s: %s\n", program_invocation_short_name, line);
}

int command_detach(const struct invocation *invocation)
{
    struct record record;
    struct error err;
    int rc = record_find(invocation->words[0], &record, &err);
    if (rc == EINPROGRESS) {
        detach_standby(&record);
        return EXIT_SUCCESS;
    }
    die_on_error(rc, rc == EINVAL ? EXIT_USAGE : EXIT_FAILURE, &err);
    rc = invocation->force ? detach_by_force(&record, warn, &err) : detach(&record, &err);
    if (rc && rc != EBUSY && !invocation->force)
        die(EXIT_FAILURE, "%s; --force detaches it all the same", err.text);
    die_on_error(rc, EXIT_FAILURE, &err);
    return EXIT_SUCCESS;
}

int command_restart(const struct invocation *invocation)
{
    struct record record;
    struct error err;
    find_attachment(invocation->words[0], EXIT_FAILURE, &record);
    die_on_error(request_restart(&record, &err), EXIT_FAILURE, &err);
    printf("%s has a new nbdkit, process %d\n", device_path(record.device.index).text,
           record.nbdkit.pid);
    return EXIT_SUCCESS;
}
