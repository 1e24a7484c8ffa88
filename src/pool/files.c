/* A pool's directory:
 *
 *     pool.json        the format's version, and the server's id
 *     reserve          room that is given up when the filesystem is too full to record a deletion
 *     catalog/ID       a volume's name
 *     members/ID/      its JBOD, if this server has one
 *     deleted/ID       an empty file, the tombstone: this id must never be used again
 *     layers/SERIAL/   frozen layers, and
 *     manifests/ID     the snapshots that a volume has; see layer/layers.h
 *     trash/           members on their way out
 *
 * Each step that matters is one rename or one new name, so a crash leaves it done or not done. */

#include "pool/internal.h"

#include "layer/content.h"
#include "util/bytes.h"
#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define POOL_FORMAT "jbod-pool"
#define RECORD_FORMAT "jbod-volume"

enum { RESERVE_SIZE = 256 * KIB, MAX_FILE_SIZE = 64 * KIB };
enum { SMALL_FILES_SIZE = 3 * 4096 /* A member's directory, description and state. */ };

static struct file_path path_in(const struct pool *pool, const char *name)
{
    return file_path_of("%s/%s", pool->options.dir, name);
}

struct file_path pool_path(const struct pool *pool, const char *folder, const struct id *volume)
{
    return file_path_of("%s/%s/%s", pool->options.dir, folder, id_format(volume).text);
}

static int parse_versioned(const char *text, size_t size, const char *format, json_object **object,
                           struct error *err)
{
    if (json_parse_object(text, size, object, err))
        return error_nonzero(err->code);
    uint64_t version = json_number(*object, "version");
    int rc = 0;
    if (strcmp(json_text(*object, "format"), format) != 0 || !version)
        rc = FAIL(err, EINVAL, "it is not of the format %s", format);
    else if (version != POOL_FORMAT_VERSION)
        rc = FAIL(err, ENOTSUP, "format version %" PRIu64 " is unknown to this release", version);
    if (rc)
        json_object_put(*object);
    return rc;
}

static json_object *begin_versioned(const char *format)
{
    json_object *object = json_object_new_object();
    json_put_text(object, "format", format);
    json_put_number(object, "version", POOL_FORMAT_VERSION);
    return object;
}

bool files_spend_reserve(const struct pool *pool, int rc)
{
    return (rc == ENOSPC || rc == EDQUOT) && !unlink(path_in(pool, "reserve").text);
}

/* Releases `object`, which must have that many fields. A lack of memory may have dropped one. */
static int publish(const struct pool *pool, const char *path, json_object *object, int fields,
                   struct error *err)
{
    size_t size = 0;
    const char *text =
        object && json_object_object_length(object) == fields
            ? json_object_to_json_string_length(object, JSON_C_TO_STRING_SPACED, &size)
            : NULL;
    int rc = text ? file_publish_on_reserve(path, path_in(pool, "reserve").text, text, size, err)
                  : FAIL_MEMORY(err);
    json_object_put(object);
    return rc;
}

static int make_directory(const char *path, struct error *err)
{
    if (mkdir(path, 0700) && errno != EEXIST)
        return FAIL_ERRNO(err, "cannot create directory %s", path);
    return 0;
}

static int load_id(struct pool *pool, const char *path, struct error *err)
{
    char *text;
    size_t size;
    json_object *object;
    if (file_load(path, MAX_FILE_SIZE, &text, &size, err))
        return err->code;
    int rc = parse_versioned(text, size, POOL_FORMAT, &object, err);
    free(text);
    if (!rc) {
        pool->id = json_id(object, "server");
        json_object_put(object);
        rc = id_is_none(&pool->id) ? FAIL(err, EINVAL, "it has no server id") : 0;
    }
    if (rc == EINVAL)
        return FAIL(err, rc, "%s: %s; remove it, and the server keeps its volumes under a new id",
                    path, err->text);
    return rc ? FAIL_WITHIN(err, "%s", path) : 0;
}

static int create_id(struct pool *pool, const char *path, struct error *err)
{
    if (!access(path_in(pool, "jbod.json").text, F_OK) ||
        !access(path_in(pool, "disk00.raw").text, F_OK))
        return FAIL(err, EINVAL, "%s holds a JBOD; serve it with --dir, or give the pool another",
                    pool->options.dir);
    pool->is_new = true;
    pool->id = id_random();
    if (file_sync_parent(pool->options.dir, err))
        return err->code;
    json_object *object = begin_versioned(POOL_FORMAT);
    json_put_id(object, "server", &pool->id);
    return publish(pool, path, object, 3, err);
}

int files_open(struct pool *pool, struct error *err)
{
    static const char *const FOLDERS[] = {"catalog", "members", "deleted",
                                          "trash",   "layers",  "manifests"};
    const char *dir = pool->options.dir;
    if (make_directory(dir, err))
        return err->code;
    if ((pool->dir_fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC)) < 0)
        return FAIL_ERRNO(err, "cannot open directory %s", dir);
    int rc = file_lock(pool->dir_fd, dir, err);
    if (rc)
        return rc == EBUSY ? FAIL(err, rc, "%s; stop that one first", err->text) : rc;
    struct file_path path = path_in(pool, "pool.json");
    bool is_absent = access(path.text, F_OK) && errno == ENOENT;
    rc = (is_absent ? create_id : load_id)(pool, path.text, err);
    for (size_t i = 0; !rc && i < COUNT_OF(FOLDERS); i++)
        rc = make_directory(path_in(pool, FOLDERS[i]).text, err);
    /* A killed server may have left names that are not yet durable, and this one will act on them.
     */
    for (size_t i = 0; !rc && i < COUNT_OF(FOLDERS); i++)
        rc = file_sync_parent(file_path_of("%s/%s/x", dir, FOLDERS[i]).text, err);
    return rc ? rc : file_sync_parent(path.text, err);
}

/* A member or a record is made under its id and a suffix, and renamed when it is whole. */
static bool is_draft(const char *folder, const char *name)
{
    char start[ID_TEXT_SIZE];
    struct id unused;
    snprintf(start, sizeof start, "%.32s", name);
    if (!id_parse(start, &unused))
        return false;
    const char *suffix = name + strlen(start);
    if (strcmp(folder, "catalog") == 0) /* file_publish chooses this one. */
        return *suffix == '.' && strlen(suffix) == strlen(".XXXXXX");
    return strcmp(suffix, DRAFT_SUFFIX) == 0;
}

int files_each(struct pool *pool, const char *folder,
               int (*visit)(struct pool *pool, const struct id *volume, struct error *err),
               struct error *err)
{
    struct file_path path = path_in(pool, folder);
    DIR *listing = opendir(path.text);
    if (!listing)
        return FAIL_ERRNO(err, "cannot read directory %s", path.text);
    int rc = 0;
    for (const struct dirent *item; !rc && (errno = 0, item = readdir(listing));) {
        struct id volume;
        if (id_parse(item->d_name, &volume))
            rc = visit(pool, &volume, err);
        else if (is_draft(folder, item->d_name))
            file_remove_directory(file_path_of("%s/%s", path.text, item->d_name).text);
    }
    if (!rc && errno)
        rc = FAIL_ERRNO(err, "cannot read directory %s", path.text);
    closedir(listing);
    return rc;
}

int record_parse(const char *text, size_t size, struct record *record, struct error *err)
{
    json_object *object;
    int rc = parse_versioned(text, size, RECORD_FORMAT, &object, err);
    if (rc)
        return rc;
    if (!(rc = volume_name_check(json_text(object, "name"), err)) &&
        !json_field(object, "revision", json_type_int))
        rc = FAIL(err, EINVAL, "it has no revision");
    if (!rc) {
        snprintf(record->name, sizeof record->name, "%s", json_text(object, "name"));
        record->revision = json_number(object, "revision");
        outline_parse(json_field(object, "hint", json_type_object), &record->hint);
    }
    json_object_put(object);
    return rc;
}

int record_load(const struct pool *pool, const struct id *volume, struct record *record,
                struct error *err)
{
    struct file_path path = pool_path(pool, "catalog", volume);
    char *text;
    size_t size;
    if (file_load(path.text, MAX_FILE_SIZE, &text, &size, err))
        return err->code;
    int rc = record_parse(text, size, record, err);
    free(text);
    return rc ? FAIL_WITHIN(err, "%s", path.text) : 0;
}

int record_save(const struct pool *pool, const struct id *volume, const struct record *record,
                struct error *err)
{
    json_object *object = begin_versioned(RECORD_FORMAT);
    json_put_text(object, "name", record->name);
    json_put_number(object, "revision", record->revision);
    json_put(object, "hint", outline_format(&record->hint));
    return publish(pool, pool_path(pool, "catalog", volume).text, object, 5, err);
}

int tombstone_save(const struct pool *pool, const struct id *volume, struct error *err)
{
    struct file_path path = pool_path(pool, "deleted", volume);
    int rc = file_extend(path.text, 0, err);
    if (files_spend_reserve(pool, rc))
        rc = file_extend(path.text, 0, err);
    return rc ? rc : file_sync_parent(path.text, err);
}

bool tombstone_exists(const struct pool *pool, const struct id *volume)
{
    return !access(pool_path(pool, "deleted", volume).text, F_OK);
}

int files_discard(const struct pool *pool, const char *path, struct error *err)
{
    struct id unique = id_random();
    struct file_path from = file_path_of("%s", path), to = pool_path(pool, "trash", &unique);
    int rc = rename(from.text, to.text) ? errno : 0;
    if (files_spend_reserve(pool, rc))
        rc = rename(from.text, to.text) ? errno : 0;
    if (rc == ENOENT && access(from.text, F_OK))
        return 0;
    if (rc)
        return FAIL(err, rc, "cannot move %s to the trash: %s", from.text, strerror(rc));
    return file_sync_parent(to.text, err) ? err->code : file_sync_parent(from.text, err);
}

static void take_reserve(const struct pool *pool)
{
    struct file_path reserve = path_in(pool, "reserve");
    int fd = open(reserve.text, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    off_t size = fd < 0 ? RESERVE_SIZE : lseek(fd, 0, SEEK_END);
    if (size < RESERVE_SIZE && posix_fallocate(fd, 0, RESERVE_SIZE) && !size)
        unlink(reserve.text);
    if (fd >= 0)
        close(fd);
}

void files_tidy(const struct pool *pool)
{
    file_act_on_each(path_in(pool, "trash").text, file_remove_directory);
    take_reserve(pool);
}

void files_restore_reserve(const struct pool *pool)
{
    struct statvfs system;
    if (!fstatvfs(pool->dir_fd, &system) &&
        (uint64_t)system.f_bavail * system.f_frsize >= 2 * (uint64_t)RESERVE_SIZE)
        take_reserve(pool);
}

void files_plan_disks(uint64_t size, struct store_options *options)
{
    options->disks = divide_up(size, MEMBER_DISK_SIZE);
    options->disk_size = min_u64(size, MEMBER_DISK_SIZE);
}

uint64_t files_measure(const struct pool *pool, const struct id *volume)
{
    return SMALL_FILES_SIZE + content_measure(pool_path(pool, "members", volume).text);
}

int files_peek_at_label(const struct pool *pool, const struct id *volume, struct label *newest)
{
    struct file_path dir = pool_path(pool, "members", volume);
    uint8_t slots[2][HEADER_PAGE];
    int fd = open(file_path_of("%s/disk00.raw", dir.text).text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT && access(dir.text, F_OK) ? ENOENT : ENODATA;
    int rc = ENODATA;
    bool is_from_later_release = false; /* Then the other slot's label is out of date. */
    for (size_t i = 0; i < COUNT_OF(slots); i++) {
        struct label label;
        struct error why = {0};
        if (pread(fd, slots[i], HEADER_PAGE, (off_t)((1 + i) * HEADER_PAGE)) == HEADER_PAGE &&
            !label_decode_page(slots[i], &label, &why) && label.shape.is_volume &&
            (rc || label.events > newest->events)) {
            *newest = label;
            rc = 0;
        }
        is_from_later_release |= why.code == ENOTSUP;
    }
    close(fd);
    return is_from_later_release ? ENODATA : rc;
}

bool files_peek_at_manifest(const struct pool *pool, const struct id *volume,
                            const struct id *digest, uint8_t bytes[MANIFEST_MAX_SIZE], size_t *size)
{
    struct file_path dir = pool_path(pool, "members", volume);
    int fd = open(file_path_of("%s/disk00.raw", dir.text).text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool is_read = file_read_at(fd, bytes, 4, WITNESS_MANIFEST_OFFSET);
    size_t stated = is_read ? get_number(&(const uint8_t *){bytes}, 4) : 0;
    is_read = stated && stated <= MANIFEST_MAX_SIZE &&
              file_read_at(fd, bytes, stated, WITNESS_MANIFEST_OFFSET + 4);
    close(fd);
    struct id found = id_derive(bytes, is_read ? stated : 0);
    if (!is_read || !id_equal(&found, digest))
        return false;
    *size = stated;
    return true;
}
