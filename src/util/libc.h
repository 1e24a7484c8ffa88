/* What glibc has and musl may lack. configure defines LACKS_NAME. */
#ifndef JBOD_UTIL_LIBC_H
#define JBOD_UTIL_LIBC_H

#include <errno.h>
#include <fcntl.h>
#include <linux/falloc.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#ifndef TEMP_FAILURE_RETRY
#define TEMP_FAILURE_RETRY(call)                                                                   \
    __extension__({                                                                                \
        long result;                                                                               \
        while ((result = (call)) < 0 && errno == EINTR)                                            \
            continue;                                                                              \
        result;                                                                                    \
    })
#endif

#ifdef LACKS_PWRITEV2
#include <linux/fs.h>

static inline ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t at, int flags)
{
    return syscall(SYS_pwritev2, fd, parts, count, (long)at, (long)((uint64_t)at >> 32), flags);
}
#endif

#ifdef LACKS_RENAMEAT2
#define RENAME_EXCHANGE 2
static inline int renameat2(int from_folder, const char *from, int to_folder, const char *to,
                            unsigned flags)
{
    return (int)syscall(SYS_renameat2, from_folder, from, to_folder, to, flags);
}
#endif

#ifdef LACKS_STATX
#include <linux/stat.h>

static inline int statx(int folder, const char *path, int flags, unsigned mask,
                        struct statx *status)
{
    return (int)syscall(SYS_statx, folder, path, flags, mask, status);
}
#endif

#endif
