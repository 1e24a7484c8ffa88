#include "util/file.h"

#include "util/parse.h"

#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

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
