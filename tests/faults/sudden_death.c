/* Kills the process before its Nth step towards storing something. The switch "steps" gives N. */
#include "shim.h"

#include <signal.h>
#include <stdatomic.h>
#include <sys/uio.h>

static void step(void)
{
    static atomic_int taken;
    if (++taken == shim_switch("steps"))
        raise(SIGKILL);
}

EXPORTED ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    step();
    return NEXT(pwrite)(fd, bytes, size, offset);
}

EXPORTED ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    step();
    return NEXT(pwritev2)(fd, parts, count, offset, flags);
}

EXPORTED int ftruncate(int fd, off_t size)
{
    step();
    return NEXT(ftruncate)(fd, size);
}

EXPORTED int rename(const char *from, const char *to)
{
    step();
    return NEXT(rename)(from, to);
}

EXPORTED int unlink(const char *path)
{
    step();
    return NEXT(unlink)(path);
}
