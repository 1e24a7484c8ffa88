#include "backup/pipe.h"

#include "util/file.h"
#include "util/libc.h"
#include "util/numbers.h"

#include <poll.h>

enum { POLL_MS = 100, PIPE_CAPACITY = MIB };

/* A write to a full pipe could not be interrupted. Its flags are shared with other processes, so it
 * is opened once more, where /proc allows that. */
static int without_blocking(int fd)
{
    int other = open(file_path_of("/proc/self/fd/%d", fd).text, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
    if (other < 0)
        return fd;
    close(fd);
    return other;
}

struct pipe pipe_open(int fd, const char *name)
{
    struct pipe pipe = {fd, name, NULL, false};
    struct stat status;
    int flags = fcntl(fd, F_GETFL);
    if (fstat(fd, &status))
        return pipe;
    pipe.skips_zeros =
        S_ISREG(status.st_mode) && !(flags & O_APPEND) && lseek(fd, 0, SEEK_CUR) >= status.st_size;
    if (S_ISFIFO(status.st_mode))
        fcntl(fd, F_SETPIPE_SZ, PIPE_CAPACITY);
    if (S_ISFIFO(status.st_mode) && (flags & O_ACCMODE) == O_WRONLY)
        pipe.fd = without_blocking(fd);
    return pipe;
}

static int await(const struct pipe *pipe, short event, struct error *err)
{
    struct pollfd wait = {.fd = pipe->fd, .events = event};
    while (!pipe->stopping || !*pipe->stopping) {
        int ready = poll(&wait, 1, POLL_MS);
        if (ready > 0)
            return 0;
        if (ready < 0 && errno != EINTR)
            return FAIL_ERRNO(err, "cannot wait for %s", pipe->name);
    }
    return FAIL(err, ECANCELED, "interrupted");
}

int pipe_read(struct pipe *pipe, void *bytes, size_t size, size_t *got, struct error *err)
{
    for (*got = 0; *got < size;) {
        if (await(pipe, POLLIN, err))
            return err->code;
        ssize_t moved = read(pipe->fd, (uint8_t *)bytes + *got, size - *got);
        if (moved == 0)
            break;
        if (moved > 0)
            *got += (size_t)moved;
        else if (errno != EINTR && errno != EAGAIN)
            return FAIL_ERRNO(err, "cannot read %s", pipe->name);
    }
    return 0;
}

int pipe_write(struct pipe *pipe, const void *bytes, size_t size, struct error *err)
{
    for (size_t done = 0; done < size;) {
        if (await(pipe, POLLOUT, err))
            return err->code;
        ssize_t moved = write(pipe->fd, (const uint8_t *)bytes + done, size - done);
        if (moved >= 0)
            done += (size_t)moved;
        else if (errno != EINTR && errno != EAGAIN)
            return FAIL_ERRNO(err, "cannot write %s", pipe->name);
    }
    return 0;
}

int pipe_write_zeros(struct pipe *pipe, uint64_t length, struct error *err)
{
    static uint8_t zeros[PIPE_CAPACITY]; /* As a constant, it would take room in the program. */
    if (pipe->skips_zeros) {
        off_t end = lseek(pipe->fd, (off_t)length, SEEK_CUR);
        return end < 0 || ftruncate(pipe->fd, end) ? FAIL_ERRNO(err, "cannot write %s", pipe->name)
                                                   : 0;
    }
    int rc = 0;
    for (uint64_t done = 0; !rc && done < length; done += sizeof zeros)
        rc = pipe_write(pipe, zeros, min_u64(sizeof zeros, length - done), err);
    return rc;
}

int pipe_finish(struct pipe *pipe, struct error *err)
{
    return fsync(pipe->fd) && errno != EINVAL ? FAIL_ERRNO(err, "cannot sync %s", pipe->name) : 0;
}
