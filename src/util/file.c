#include "util/file.h"

#include "util/libc.h"
#include "util/parse.h"
#include "util/thread.h"

#include <dirent.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

enum { LOCK_TRIES = 20, LOCK_PAUSE_MS = 25 };

struct file_path file_path_of(const char *format, ...)
{
    struct file_path path;
    va_list args;
    va_start(args, format);
    vsnprintf(path.text, sizeof path.text, format, args);
    va_end(args);
    return path;
}

static int read_all(int fd, size_t limit, char **text, size_t *size, struct error *err)
{
    for (size_t capacity = 0;;) {
        if (*size == capacity) {
            capacity = capacity ? 2 * capacity : 65536;
            char *larger = realloc(*text, capacity + 1);
            if (!larger)
                return FAIL_MEMORY(err);
            *text = larger;
        }
        ssize_t got = TEMP_FAILURE_RETRY(read(fd, *text + *size, capacity - *size));
        if (got < 0)
            return FAIL_ERRNO(err, "cannot read");
        *size += (size_t)got;
        (*text)[*size] = '\0';
        if (*size > limit)
            return FAIL(err, EFBIG, "larger than the limit of %s", size_format(limit).text);
        if (got == 0)
            return 0;
    }
}

int file_load(const char *path, size_t limit, char **text, size_t *size, struct error *err)
{
    *text = NULL;
    *size = 0;
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open %s", path);
    int rc = read_all(fd, limit, text, size, err);
    close(fd);
    if (!rc)
        return 0;
    free(*text);
    *text = NULL;
    return FAIL_WITHIN(err, "%s", path);
}

int file_extend(const char *path, uint64_t size, struct error *err)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot create %s", path);
    struct stat status;
    int rc = 0;
    if (fstat(fd, &status) || ((uint64_t)status.st_size < size && ftruncate(fd, (off_t)size)) ||
        fsync(fd))
        rc = FAIL_ERRNO(err, "cannot make %s a file of %s", path, size_format(size).text);
    close(fd);
    return rc;
}

int file_lock(int fd, const char *path, struct error *err)
{
    int kind = LOCK_EX;
    for (int tries = 1; flock(fd, kind | LOCK_NB); tries++) {
        if (errno == EBADF && kind == LOCK_EX) { /* NFS gives a reader only the shared kind. */
            kind = LOCK_SH;
            continue;
        }
        if (errno != EWOULDBLOCK && errno != EINTR)
            return FAIL_ERRNO(err, "cannot lock %s against other servers", path);
        if (tries >= LOCK_TRIES)
            return FAIL(err, EBUSY, "%s is in use by another server", path);
        sleep_ms(LOCK_PAUSE_MS); /* udev holds a device's lock while it probes it. */
    }
    return 0;
}

int file_sync_parent(const char *path, struct error *err)
{
    char copy[PATH_MAX];
    snprintf(copy, sizeof copy, "%s", path);
    const char *parent = dirname(copy);
    int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open %s", parent);
    int rc = fsync(fd) ? FAIL_ERRNO(err, "cannot sync %s", parent) : 0;
    close(fd);
    return rc;
}

int file_publish(const char *path, const void *bytes, size_t size, struct error *err)
{
    char draft[PATH_MAX + 8];
    snprintf(draft, sizeof draft, "%s.XXXXXX", path);
    int fd = mkostemp(draft, O_CLOEXEC);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot create %s", path);
    int rc = 0;
    errno = ENOSPC; /* A short write sets none. */
    if (write(fd, bytes, size) != (ssize_t)size || fsync(fd) || rename(draft, path)) {
        rc = FAIL_ERRNO(err, "cannot write %s", path);
        unlink(draft);
    }
    close(fd);
    return rc ? rc : file_sync_parent(path, err);
}

/* Other writers would soon take all that the reserve gave up, so it lends only what is needed, and
 * takes back what the old file has freed. */
int file_publish_on_reserve(const char *path, const char *reserve, const void *bytes, size_t size,
                            struct error *err)
{
    enum { PAGE = 4096, SLACK = 4 * PAGE };
    int rc = file_publish(path, bytes, size, err);
    int fd = rc == ENOSPC || rc == EDQUOT ? open(reserve, O_WRONLY | O_CLOEXEC) : -1;
    if (fd < 0)
        return rc;
    off_t whole = lseek(fd, 0, SEEK_END), loan = (off_t)(size / PAGE * PAGE) + SLACK;
    off_t kept = whole > loan ? whole - loan : 0;
    if (!ftruncate(fd, kept))
        rc = file_publish(path, bytes, size, err);
    if ((rc == ENOSPC || rc == EDQUOT) && kept && !ftruncate(fd, 0)) {
        kept = 0;
        rc = file_publish(path, bytes, size, err);
    }
    while (kept < whole && !posix_fallocate(fd, kept, PAGE))
        kept += PAGE;
    close(fd);
    return rc;
}

void file_act_on_each(const char *path, void (*act)(const char *path))
{
    DIR *listing = opendir(path);
    for (const struct dirent *item; listing && (item = readdir(listing));)
        if (*item->d_name != '.')
            act(file_path_of("%s/%s", path, item->d_name).text);
    if (listing)
        closedir(listing);
}

static void remove_file(const char *path)
{
    unlink(path);
}

void file_remove_directory(const char *path)
{
    struct stat status;
    if (!lstat(path, &status) && !S_ISDIR(status.st_mode)) {
        unlink(path); /* What a symbolic link leads to is not ours. */
        return;
    }
    file_act_on_each(path, remove_file);
    rmdir(path);
}

bool file_read_at(int fd, void *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        uint8_t *rest = (uint8_t *)bytes + done;
        ssize_t got = TEMP_FAILURE_RETRY(pread(fd, rest, size - done, (off_t)(offset + done)));
        if (got < 0)
            return false;
        if (!got)
            memset(rest, 0, size - done);
        done = got ? done + (size_t)got : size;
    }
    return true;
}

bool file_write_at(int fd, const void *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        errno = ENOSPC; /* A write of nothing sets none. */
        ssize_t written = TEMP_FAILURE_RETRY(
            pwrite(fd, (const uint8_t *)bytes + done, size - done, (off_t)(offset + done)));
        if (written <= 0)
            return false;
        done += (size_t)written;
    }
    return true;
}
