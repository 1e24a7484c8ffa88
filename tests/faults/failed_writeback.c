/* Reports a failed write-back as Linux does: once to each descriptor of the disk file. The switch
 * "writers" holds a number. When so many FUA writes are in progress together, the write-back of
 * them all fails. */
#include "shim.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/uio.h>

enum { MAX_DESCRIPTORS = 4096, PATIENCE_MS = 20000 };

static atomic_int writers;
static atomic_bool has_failed, has_heard[MAX_DESCRIPTORS];

static bool is_disk(int fd)
{
    struct path path;
    return fd < MAX_DESCRIPTORS && shim_is_file(fd, ".raw", &path);
}

static bool hears_of_failure(int fd)
{
    errno = EIO;
    return has_failed && !atomic_exchange(&has_heard[fd], true);
}

EXPORTED ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    ssize_t written = NEXT(pwritev2)(fd, parts, count, offset, flags);
    if (written < 0 || !(flags & RWF_DSYNC) || !is_disk(fd) || !shim_switch("writers"))
        return written;
    if (++writers == shim_switch("writers"))
        has_failed = true;
    for (int waited = 0; !has_failed && waited < PATIENCE_MS; waited++)
        usleep(1000);
    writers--;
    return hears_of_failure(fd) ? -1 : written;
}

EXPORTED int fdatasync(int fd)
{
    return is_disk(fd) && hears_of_failure(fd) ? -1 : NEXT(fdatasync)(fd);
}
