#include "store/directory.h"

#include "store/file_disk.h"
#include "store/redescribe.h"
#include "util/parse.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/stat.h>
#include <unistd.h>

#define DESCRIPTION_NAME "jbod.json"

static struct file_path disk_path(const char *dir, uint64_t disk)
{
    return file_path_of("%s/disk%02" PRIu64 ".raw", dir, disk);
}

static struct file_path history_path(const char *dir)
{
    return file_path_of("%s/jbod.state", dir);
}

static int lock_directory(struct store *store, const char *dir, bool may_create, struct error *err)
{
    bool made = may_create && mkdir(dir, 0700) == 0;
    if (!made && may_create && errno != EEXIST)
        return FAIL_ERRNO(err, "cannot create directory %s", dir);
    if (made && file_sync_parent(dir, err))
        return err->code;
    store->dir_fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (store->dir_fd < 0)
        return FAIL_ERRNO(err, "cannot open directory %s", dir);
    int rc = file_lock(store->dir_fd, dir, err);
    return rc == EBUSY ? FAIL(err, rc, "%s; stop that one first", err->text) : rc;
}

/* Such a file is all that a crash can leave of a disk that was being created. */
static bool is_one_hole(const char *path)
{
    int fd = open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    bool empty = fd >= 0 && lseek(fd, 0, SEEK_DATA) < 0 && errno == ENXIO;
    if (fd >= 0)
        close(fd);
    return empty;
}

static void remove_disks(const char *dir, uint64_t first, uint64_t end)
{
    while (end > first)
        unlink(disk_path(dir, --end).text);
}

/* The description comes afterwards, so it never names a disk that a crash kept from existing. */
static int create_disks(const char *dir, uint64_t first, const struct description *wanted,
                        struct error *err)
{
    bool was_in_use = !first && !access(history_path(dir).text, F_OK);
    for (uint64_t i = first; i < wanted->disks; i++) {
        struct file_path path = disk_path(dir, i);
        if (access(path.text, F_OK) || (!was_in_use && is_one_hole(path.text)))
            continue;
        if (first)
            return FAIL(err, EEXIST, "%s holds data but is not part of the JBOD; move it away",
                        path.text);
        return FAIL(err, EEXIST, "%s exists but " DESCRIPTION_NAME " is missing", path.text);
    }
    remove_disks(dir, first, wanted->disks);
    int rc = 0;
    for (uint64_t i = first; !rc && i < wanted->disks; i++)
        rc = file_extend(disk_path(dir, i).text, wanted->disk_size, err);
    if (rc || (rc = file_sync_parent(disk_path(dir, 0).text, err)))
        remove_disks(dir, first, wanted->disks);
    return rc;
}

static int create(struct store *store, const char *dir, struct error *err)
{
    int rc = create_disks(dir, 0, &store->description, err);
    if (rc)
        return rc == EEXIST ? redescribe_advise(store, err) : rc;
    rc = description_publish(store->description_path.text, &store->description, err);
    if (rc) {
        unlink(store->description_path.text);
        remove_disks(dir, 0, store->description.disks);
    }
    return rc;
}

/* Counts up to the highest number that a disk file has, so that opening the disks finds any gap. */
static uint64_t count_disk_files(const char *dir)
{
    uint64_t count = EXT_MAX_DISKS;
    while (count && access(disk_path(dir, count - 1).text, F_OK))
        count--;
    return count;
}

static int load_description(struct store *store, const struct store_options *options,
                            struct error *err)
{
    struct description *description = &store->description;
    int rc = description_load(store->description_path.text, false, description, err);
    uint64_t disks = description_is_lost(rc) ? count_disk_files(options->dir) : 0;
    if (!disks)
        return rc;
    if (!options->redescribe)
        return redescribe_advise(store, err);
    struct file_path first = disk_path(options->dir, 0);
    struct stat status;
    if (stat(first.text, &status))
        return FAIL_ERRNO(err, "cannot open disk %s", first.text);
    *description = (struct description){.disks = disks, .disk_size = (uint64_t)status.st_size};
    if (geometry_check(disks, description->disk_size, err))
        return FAIL_WITHIN(err, "%s", first.text);
    return redescribe_begin(store, err);
}

/* A stretch counts once the description has it. So a disk that is longer than described, by nothing
 * but a hole, is what a crash or a full filesystem left of one, and is cut back. */
static int stretch_disk(struct store *store, const struct store_options *options, struct error *err)
{
    struct description *description = &store->description;
    struct file_path path = disk_path(options->dir, 0);
    off_t end = (off_t)description->disk_size;
    int fd = open(path.text, O_RDWR | O_CLOEXEC), rc = 0;
    if (fd < 0)
        return FAIL_ERRNO(err, "cannot open disk %s", path.text);
    off_t size = lseek(fd, 0, SEEK_END);
    if (size > end && lseek(fd, end, SEEK_DATA) < 0 && errno == ENXIO && ftruncate(fd, end))
        rc = FAIL_ERRNO(err, "cannot shorten disk %s", path.text);
    close(fd);
    if (rc || size < end || !options->grow || options->disk_size <= description->disk_size)
        return rc;
    description->disk_size = options->disk_size;
    store->has_grown = true;
    return file_extend(path.text, description->disk_size, err);
}

/* Finds how many disks the options ask for. */
static int count_wanted(const struct store_options *options, const struct description *found,
                        uint64_t *disks, struct error *err)
{
    *disks = options->total_size ? options->total_size / found->disk_size
             : options->disks    ? options->disks
                                 : found->disks;
    bool whole = (!options->disk_size || options->disk_size == found->disk_size) &&
                 options->total_size % found->disk_size == 0;
    if (whole && (*disks == found->disks || (*disks > found->disks && options->grow)))
        return geometry_check(*disks, found->disk_size, err);
    const char *remedy = "leave the geometry out, or use another directory";
    if (options->grow)
        remedy = "it grows only by whole disks of that size, and never shrinks";
    else if (whole && *disks > found->disks)
        remedy = options->total_size ? "to extend it, add grow=true" : "to extend it, add --grow";
    return FAIL(err, EINVAL,
                "%s holds %" PRIu64 " disks of %s (%s in all), which contradicts the geometry "
                "given; %s",
                options->dir, found->disks, size_format(found->disk_size).text,
                size_format(found->disks * found->disk_size).text, remedy);
}

static int open_disks(struct store *store, const char *dir, struct error *err)
{
    uint64_t expected = store->description.disk_size;
    while (store->disk_count < store->description.disks) {
        size_t i = store->disk_count;
        struct file_path path = disk_path(dir, i);
        if (file_disk_open(path.text, store->read_only, &store->disks[i], err))
            return err->code;
        store->disk_count++;
        if (!(store->facts[i].name = strdup(path.text)))
            return FAIL_MEMORY(err);
        uint64_t size = store->disks[i]->size;
        if (size != expected)
            return FAIL(err, EIO,
                        "disk %s was %s: it has %" PRIu64 " bytes, not %" PRIu64 "; restore it",
                        path.text, size < expected ? "truncated" : "extended", size, expected);
    }
    return 0;
}

int directory_open(struct store *store, const struct store_options *options, struct error *err)
{
    const char *dir = options->dir;
    struct description *description = &store->description;
    store->description_path = file_path_of("%s/" DESCRIPTION_NAME, dir);
    store->body.table_path = file_path_of("%s/jbod.sums", dir);
    store->header_path = file_path_of("%s/jbod.header", dir);
    store->dir_path = file_path_of("%s", dir);
    store->state_path = history_path(dir);
    store->note_path = file_path_of("%s/jbod.note", dir);
    bool may_create = !store->read_only && !options->redescribe;
    if (lock_directory(store, dir, may_create, err))
        return err->code;
    if (!access(file_path_of("%s/pool.json", dir).text, F_OK))
        return FAIL(err, EINVAL, "%s holds a pool; serve it with jbod_server --pool", dir);
    store->is_new = may_create && access(store->description_path.text, F_OK) && errno == ENOENT;
    /* A server that was killed may have renamed a new description into place and not synced that.
     * A power cut could then bring back the old one, beside checksums for the new. */
    struct error ignored;
    if (!store->is_new && !store->read_only)
        file_sync_parent(store->description_path.text, &ignored);
    uint64_t disks;
    if ((store->is_new && create(store, dir, err)) || load_description(store, options, err) ||
        (options->stretch && description->disks == 1 && stretch_disk(store, options, err)) ||
        count_wanted(options, description, &disks, err) || open_disks(store, dir, err) ||
        history_load(&store->history, store->state_path.text, store->read_only, err))
        return err->code;
    if (disks == description->disks)
        return 0;
    if (store->read_only)
        return FAIL(err, EROFS, "a read-only JBOD cannot grow");
    description->disks = disks;
    store->has_grown = true;
    if (create_disks(dir, store->disk_count, description, err))
        return err->code;
    return open_disks(store, dir, err);
}
