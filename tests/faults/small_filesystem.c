/* Makes a server's filesystem small. With the switch "free-mib" it reports only that much free, and
 * with "room-mib" a disk file takes no write beyond that offset. With "compressing" too, it does
 * take zeros there. */
#include "shim.h"

#include <errno.h>
#include <sys/statvfs.h>

enum { MIB_SHIFT = 20 };

EXPORTED int fstatvfs(int fd, struct statvfs *status)
{
    int rc = NEXT(fstatvfs)(fd, status), free_mib = shim_switch("free-mib");
    if (!rc && free_mib)
        status->f_bfree = status->f_bavail = ((fsblkcnt_t)free_mib << MIB_SHIFT) / status->f_frsize;
    return rc;
}

static bool takes_room(const char *bytes, size_t size)
{
    return !shim_switch("compressing") || *bytes || memcmp(bytes, bytes + 1, size - 1) != 0;
}

EXPORTED ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    struct path path;
    off_t room = (off_t)shim_switch("room-mib") << MIB_SHIFT;
    if (room && offset + (off_t)size > room && shim_is_file(fd, ".raw", &path) &&
        takes_room(bytes, size)) {
        errno = ENOSPC;
        return -1;
    }
    return NEXT(pwrite)(fd, bytes, size, offset);
}
