/* Makes disk files sick. The switches "slow-read", "slow-sync" and "slow-statvfs" hold a delay in
 * milliseconds. "bad-N" makes the Nth 4 KiB unreadable, until a write covers all of it. While
 * "uncached" is on, a write to part of it fails too, as the kernel must read the rest. */
#include "shim.h"

#include <errno.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>

enum { SECTOR = 4096 };

static bool is_disk(int fd)
{
    struct path path;
    return shim_is_file(fd, ".raw", &path);
}

static void dawdle(const char *name)
{
    for (int waited = 0; waited < shim_switch(name); waited += 5)
        usleep(5000);
}

static struct path bad_sector(off_t number)
{
    char name[32];
    snprintf(name, sizeof name, "bad-%lld", (long long)number);
    return shim_path(name);
}

EXPORTED ssize_t pread(int fd, void *bytes, size_t size, off_t offset)
{
    if (!is_disk(fd))
        return NEXT(pread)(fd, bytes, size, offset);
    dawdle("slow-read");
    for (off_t sector = offset / SECTOR; sector * SECTOR < offset + (off_t)size; sector++) {
        if (access(bad_sector(sector).text, F_OK) == 0) {
            errno = EIO;
            return -1;
        }
    }
    return NEXT(pread)(fd, bytes, size, offset);
}

static bool needs_bad_sector(int fd, size_t size, off_t offset)
{
    off_t edges[] = {offset, offset + (off_t)size};
    for (int i = 0; i < 2 && is_disk(fd) && shim_switch("uncached"); i++) {
        if (edges[i] % SECTOR && access(bad_sector(edges[i] / SECTOR).text, F_OK) == 0) {
            errno = EIO;
            return true;
        }
    }
    return false;
}

static void replace_sectors(int fd, size_t size, off_t offset)
{
    for (off_t sector = (offset + SECTOR - 1) / SECTOR;
         is_disk(fd) && (sector + 1) * SECTOR <= offset + (off_t)size; sector++)
        unlink(bad_sector(sector).text);
}

EXPORTED ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset)
{
    if (needs_bad_sector(fd, size, offset))
        return -1;
    replace_sectors(fd, size, offset);
    return NEXT(pwrite)(fd, bytes, size, offset);
}

EXPORTED ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    if (needs_bad_sector(fd, parts->iov_len, offset))
        return -1;
    replace_sectors(fd, parts->iov_len, offset);
    return NEXT(pwritev2)(fd, parts, count, offset, flags);
}

EXPORTED int fdatasync(int fd)
{
    if (is_disk(fd))
        dawdle("slow-sync");
    return NEXT(fdatasync)(fd);
}

/* The folder "held" shows that a call is delayed. */
EXPORTED int fstatvfs(int fd, struct statvfs *status)
{
    if (shim_switch("slow-statvfs"))
        mkdir(shim_path("held").text, 0700);
    dawdle("slow-statvfs");
    return NEXT(fstatvfs)(fd, status);
}
