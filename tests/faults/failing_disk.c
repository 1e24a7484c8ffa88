/* Fails calls on disk files with the errno value in the switch "read", "write", "sync" or "lock".
 * While "hold" is on, writes wait, and the folder "held" shows that one does. While "sums" is on,
 * all that applies to the files of checksums instead. */
#include "shim.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/uio.h>

static bool fails(int fd, const char *kind)
{
    struct path path;
    if (!shim_is_file(fd, shim_switch("sums") ? ".sums" : ".raw", &path))
        return false;
    while (strcmp(kind, "write") == 0 && shim_switch("hold")) {
        mkdir(shim_path("held").text, 0700);
        usleep(1000);
    }
    errno = shim_switch(kind);
    return errno != 0;
}

EXPORTED ssize_t pread(int fd, void *bytes, size_t size, off_t offset)
{
    return fails(fd, "read") ? -1 : NEXT(pread)(fd, bytes, size, offset);
}

EXPORTED ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    return fails(fd, "write") ? -1 : NEXT(pwrite)(fd, bytes, size, offset);
}

EXPORTED ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    if (fails(fd, "write") || (flags & RWF_DSYNC && fails(fd, "sync")))
        return -1;
    return NEXT(pwritev2)(fd, parts, count, offset, flags);
}

EXPORTED int fallocate(int fd, int mode, off_t offset, off_t length)
{
    return fails(fd, "write") ? -1 : NEXT(fallocate)(fd, mode, offset, length);
}

EXPORTED int fdatasync(int fd)
{
    return fails(fd, "sync") ? -1 : NEXT(fdatasync)(fd);
}

EXPORTED int flock(int fd, int operation)
{
    static int tries;
    if (tries++ < shim_switch("busy")) { /* So many tries find the lock held. */
        errno = EWOULDBLOCK;
        return -1;
    }
    return operation & LOCK_EX && fails(fd, "lock") ? -1 : NEXT(flock)(fd, operation);
}
