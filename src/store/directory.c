#include "store/directory.h"

#include "store/file_disk.h"
#include "util/file.h"
#include "util/parse.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define DESCRIPTION_NAME "jbod.json"
#define HISTORY_NAME "jbod.state"

struct path {
    char text[PATH_MAX + 64]; /* Past PATH_MAX, so a cut name fails and never aliases another. */
};

static struct path path_in(const char *dir, const char *name)
{
    struct path path;
    snprintf(path.text, sizeof path.text, "%s/%s", dir, name);
    return path;
}

static struct path disk_path(const char *dir, uint64_t disk)
{
    char name[32];
    snprintf(name, sizeof name, "disk%02" PRIu64 ".raw", disk);
    return path_in(dir, name);
}

static int lock_directory(struct store *store, const char *dir, struct error *err)
{
    bool made = !store->read_only && mkdir(dir, 0700) == 0;
    if (!made && !store->read_only && errno != EEXIST)
        return FAIL_ERRNO(err, "cannot create directory %s", dir);
    if (made && file_sync_parent(dir, err))
        return err->code;
    store->dir_fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (store->dir_fd < 0)
        return FAIL_ERRNO(err, "cannot open directory %s", dir);
    if (flock(store->dir_fd, LOCK_EX | LOCK_NB))
        return FAIL(err, EBUSY, "%s is in use by another server; stop that one first", dir);
    return 0;
}

static int create_disk(const char *path, uint64_t size, struct error *err)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0 && errno == EEXIST)
        return FAIL(err, EEXIST,
                    "%s exists but " DESCRIPTION_NAME " is missing; restore it, serve the files "
                    "with --disk, or remove them",
                    path);
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot create %s", path);
    int rc = 0;
    if (ftruncate(fd, (off_t)size) || fsync(fd)) {
        rc = FAIL_ERRNO(err, "cannot make %s a disk of %s", path, size_format(size).text);
        unlink(path);
    }
    close(fd);
    return rc;
}

/* The description comes last, so it never names a disk that a crash kept from existing. */
static int create(const char *dir, const struct description *fresh, struct error *err)
{
    uint64_t made = 0;
    while (made < fresh->disks && !create_disk(disk_path(dir, made).text, fresh->disk_size, err))
        made++;
    char text[DESCRIPTION_MAX_SIZE];
    struct path path = path_in(dir, DESCRIPTION_NAME);
    if (made == fresh->disks && !file_sync_parent(path.text, err) &&
        !file_publish(path.text, text, description_format(fresh, text), err))
        return 0;
    unlink(path.text);
    while (made)
        unlink(disk_path(dir, --made).text);
    return error_nonzero(err->code);
}

static int load_description(const struct store_options *options, struct description *found,
                            struct error *err)
{
    struct path path = path_in(options->dir, DESCRIPTION_NAME);
    char *text;
    size_t size;
    int rc = file_load(path.text, DESCRIPTION_MAX_SIZE, &text, &size, err);
    if (rc)
        return rc;
    rc = description_parse(text, size, found, err);
    free(text);
    if (rc)
        return FAIL_WITHIN(err, "%s", path.text);
    if ((options->disks && options->disks != found->disks) ||
        (options->disk_size && options->disk_size != found->disk_size) ||
        (options->total_size && options->total_size != found->disks * found->disk_size))
        return FAIL(err, EINVAL,
                    "%s holds %" PRIu64 " disks of %s (%s in all), which contradicts the geometry "
                    "given; leave the geometry out, or use another directory",
                    options->dir, found->disks, size_format(found->disk_size).text,
                    size_format(found->disks * found->disk_size).text);
    return 0;
}

int directory_open(struct store *store, const struct store_options *options,
                   const struct description *fresh, struct error *err)
{
    const char *dir = options->dir;
    int rc = lock_directory(store, dir, err);
    store->is_new = !rc && !store->read_only && access(path_in(dir, DESCRIPTION_NAME).text, F_OK) &&
                    errno == ENOENT;
    if (store->is_new)
        rc = create(dir, fresh, err);
    struct description found;
    if (rc || (rc = load_description(options, &found, err)))
        return rc;
    store->identity = found.identity;
    for (size_t i = 0; i < found.disks; i++) {
        struct path path = disk_path(dir, i);
        if (file_disk_open(path.text, store->read_only, &store->disks[i], err))
            return err->code;
        store->disk_count++;
        uint64_t size = store->disks[i]->size;
        if (size != found.disk_size)
            return FAIL(err, EIO,
                        "disk %s was %s: it has %" PRIu64 " bytes, not %" PRIu64 "; restore it",
                        path.text, size < found.disk_size ? "truncated" : "extended", size,
                        found.disk_size);
    }
    return history_load(&store->history, path_in(dir, HISTORY_NAME).text, store->read_only, err);
}
