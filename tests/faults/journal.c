/* Appends every change and sync of a disk or its sums to JBOD_JOURNAL, which servers may share.
 * A record is the line "KIND OFFSET LENGTH PATH", and then the bytes if KIND is "write". The other
 * kinds are "zero", "sync", and "dsync", which makes only the write before it durable. */
#include "shim.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <sys/uio.h>

/* Spans a call and its record, so that the journal has the order in which they took effect. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void record(int fd, const char *kind, off_t offset, off_t length, const void *bytes)
{
    struct path path;
    const char *journal_path = getenv("JBOD_JOURNAL");
    if (!journal_path || !(shim_is_file(fd, ".raw", &path) || shim_is_file(fd, ".sums", &path)))
        return;
    char line[sizeof path.text + 64];
    int size = snprintf(line, sizeof line, "%s %jd %jd %s\n", kind, (intmax_t)offset,
                        (intmax_t)length, path.text);
    struct iovec parts[] = {{line, (size_t)size}, {(void *)bytes, bytes ? (size_t)length : 0}};
    int journal = open(journal_path, O_WRONLY | O_APPEND | O_CLOEXEC);
    if (journal < 0 || writev(journal, parts, 2) != size + (ssize_t)parts[1].iov_len)
        abort();
    close(journal);
}

EXPORTED ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    pthread_mutex_lock(&lock);
    ssize_t written = NEXT(pwrite)(fd, bytes, size, offset);
    if (written > 0)
        record(fd, "write", offset, written, bytes);
    pthread_mutex_unlock(&lock);
    return written;
}

EXPORTED ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    if (count != 1)
        abort(); /* A record has room for one part. */
    pthread_mutex_lock(&lock);
    ssize_t written = NEXT(pwritev2)(fd, parts, count, offset, flags);
    if (written > 0)
        record(fd, "write", offset, written, parts->iov_base);
    if (written > 0 && flags & RWF_DSYNC)
        record(fd, "dsync", offset, written, NULL);
    pthread_mutex_unlock(&lock);
    return written;
}

EXPORTED int fallocate(int fd, int mode, off_t offset, off_t length)
{
    pthread_mutex_lock(&lock);
    int rc = NEXT(fallocate)(fd, mode, offset, length);
    if (!rc && mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        record(fd, "zero", offset, length, NULL);
    pthread_mutex_unlock(&lock);
    return rc;
}

EXPORTED int fdatasync(int fd)
{
    pthread_mutex_lock(&lock);
    int rc = NEXT(fdatasync)(fd);
    if (!rc)
        record(fd, "sync", 0, 0, NULL);
    pthread_mutex_unlock(&lock);
    return rc;
}
