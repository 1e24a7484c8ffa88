#include "attach/record.h"

#include "util/file.h"
#include "util/json.h"
#include "util/numbers.h"

#include <assert.h>
#include <dirent.h>
#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

/* A supervisor outlives an upgrade of jbodctl. */
enum { RECORD_VERSION = 1 };
static const char *const PHASE_NAMES[] = {"starting", "serving", "restarting", "failed"};

#define COPY_TEXT(field, text) snprintf(field, sizeof(field), "%s", text)

struct run_path record_file(const struct record *record, const char *file)
{
    struct run_path path;
    snprintf(path.text, sizeof path.text, "%s/%.24s", record->folder, file);
    return path;
}

struct link_path record_link(const struct record *record)
{
    struct link_path path;
    snprintf(path.text, sizeof path.text, LINK_FOLDER "/%s", record->name);
    return path;
}

int record_check_name(const char *name, struct error *err)
{
    if (!volume_name_check(name, err))
        return 0;
    return FAIL(
        err, EINVAL,
        "a name has up to %d letters, digits, '.', '-' and '_', and is no path, not '%.80s'",
        VOLUME_NAME_SIZE - 1, name);
}

static int lock = -1;

/* It is a file of root's, because any user could hold a lock on RUN_FOLDER. */
int record_lock(struct error *err)
{
    assert(lock < 0);
    lock = open(LOCK_FILE, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (lock >= 0 && flock(lock, LOCK_EX) == 0)
        return 0;
    int rc = FAIL_ERRNO(err, "cannot lock " LOCK_FILE);
    if (lock >= 0)
        record_unlock();
    return rc;
}

void record_unlock(void)
{
    assert(lock >= 0);
    close(lock);
    lock = -1;
}

/* The folder holds sockets, whose paths are short, so a long name ends in a hash. */
static void name_folder(struct record *record)
{
    enum { LONGEST = VOLUME_NAME_SIZE - 1, KEPT = LONGEST - 17 };
    const char *name = record->name;
    if (strlen(name) <= LONGEST)
        snprintf(record->folder, sizeof record->folder, RUN_FOLDER "/attach@%.*s", LONGEST, name);
    else
        snprintf(record->folder, sizeof record->folder, RUN_FOLDER "/attach@%.*s+%016jx", KEPT,
                 name, (uintmax_t)XXH64(name, strlen(name), 0));
}

/* jbod-export@ has folders here too, but its names hold neither '@' nor '.'. */
int record_create(const char *name, struct record *record, struct error *err)
{
    assert(lock >= 0);
    *record = (struct record){.device.index = ANY_DEVICE};
    COPY_TEXT(record->name, name);
    /* The services' users must pass through, whatever our umask is. */
    if (mkdir(RUN_FOLDER, 0755) ? errno != EEXIST : chmod(RUN_FOLDER, 0755))
        return FAIL_ERRNO(err, "cannot create " RUN_FOLDER);
    if (*name)
        name_folder(record);
    else
        COPY_TEXT(record->folder, RUN_FOLDER "/attach.XXXXXX");
    if (*name ? mkdir(record->folder, 0700) : !mkdtemp(record->folder))
        return FAIL_ERRNO(err, "cannot create %s", record->folder);
    /* The udev rule makes a link of the first form. */
    snprintf(record->device.backend, sizeof record->device.backend, *name ? "jbod/%s" : "jbod%s",
             *name ? record->name : strrchr(record->folder, '.'));
    record->supervisor = process_identify(getpid());
    record->control = record_file(record, "control");
    int rc = record_save(record, err);
    if (rc)
        record_remove(record);
    return rc;
}

static void put_process(json_object *object, const char *key, struct process process)
{
    json_object *entry = json_put(object, key, json_object_new_object());
    json_put_number(entry, "pid", (uint64_t)process.pid);
    json_put_number(entry, "started", process.started);
}

static struct process get_process(json_object *object, const char *key)
{
    json_object *entry = json_field(object, key, json_type_object);
    return (struct process){(pid_t)json_number(entry, "pid"), json_number(entry, "started")};
}

int record_save(const struct record *record, struct error *err)
{
    json_object *object = json_object_new_object();
    json_put_number(object, "version", RECORD_VERSION);
    json_put_text(object, "name", record->name);
    json_put_text(object, "volume", record->volume);
    json_put_flag(object, "may_stand_by", record->may_stand_by);
    if (record->device.index != ANY_DEVICE)
        json_put_number(object, "index", (uint64_t)record->device.index);
    json_put_text(object, "backend", record->device.backend);
    json_put_text(object, "phase", PHASE_NAMES[record->phase]);
    json_put_text(object, "reason", record->reason);
    json_put_number(object, "size", record->size);
    json_put_number(object, "restarts", record->restarts);
    json_put_number(object, "failed_starts", record->failed_starts);
    put_process(object, "supervisor", record->supervisor);
    put_process(object, "nbdkit", record->nbdkit);
    json_put_text(object, "control", record->control.text);
    json_put_text(object, "servers", record->servers);
    json_put_text(object, "snapshot_dir", record->snapshot_dir);
    const char *text = object ? json_object_to_json_string(object) : NULL;
    int rc = text ? file_publish(record_file(record, RECORD_FILE).text, text, strlen(text), err)
                  : FAIL_MEMORY(err);
    json_object_put(object);
    return rc;
}

static void decode(json_object *object, struct record *record)
{
    COPY_TEXT(record->name, json_text(object, "name"));
    COPY_TEXT(record->volume, json_text(object, "volume"));
    record->may_stand_by = json_flag(object, "may_stand_by");
    record->device.index =
        json_field(object, "index", json_type_int) ? (int)json_number(object, "index") : ANY_DEVICE;
    COPY_TEXT(record->device.backend, json_text(object, "backend"));
    for (record->phase = PHASE_STARTING; record->phase < PHASE_FAILED; record->phase++)
        if (strcmp(json_text(object, "phase"), PHASE_NAMES[record->phase]) == 0)
            break;
    COPY_TEXT(record->reason, json_text(object, "reason"));
    record->size = json_number(object, "size");
    record->restarts = json_number(object, "restarts");
    record->failed_starts = json_number(object, "failed_starts");
    record->supervisor = get_process(object, "supervisor");
    record->nbdkit = get_process(object, "nbdkit");
    COPY_TEXT(record->control.text, json_text(object, "control"));
    COPY_TEXT(record->servers, json_text(object, "servers"));
    COPY_TEXT(record->snapshot_dir, json_text(object, "snapshot_dir"));
}

int record_reload(struct record *record, struct error *err)
{
    struct run_path path = record_file(record, RECORD_FILE);
    char *text;
    size_t size;
    int rc = file_load(path.text, MIB, &text, &size, err);
    if (rc)
        return rc == EACCES ? FAIL(err, rc, "only root can see the attached devices") : rc;
    json_object *object = NULL;
    if (json_parse_object(text, size, &object, err))
        rc = FAIL_WITHIN(err, "%s", path.text);
    else if (json_number(object, "version") != RECORD_VERSION)
        rc = FAIL(err, ENOTSUP, "the version of %s is unknown to this release", path.text);
    else
        decode(object, record);
    json_object_put(object);
    free(text);
    return rc;
}

int record_make_link(const struct record *record, struct error *err)
{
    char target[32];
    snprintf(target, sizeof target, "../nbd%d", record->device.index);
    if (record_lock(err))
        return err->code;
    if (mkdir(LINK_FOLDER, 0755) == 0)
        chmod(LINK_FOLDER, 0755);
    unlink(record_link(record).text);
    int rc = 0;
    if (symlink(target, record_link(record).text) && errno != EEXIST) /* udev makes it too. */
        rc = FAIL_ERRNO(err, "cannot create %s", record_link(record).text);
    record_unlock();
    return rc;
}

void record_remove(const struct record *record)
{
    assert(lock >= 0);
    struct record now = *record;
    struct error ignored;
    if (!record_reload(&now, &ignored) && now.supervisor.pid != record->supervisor.pid)
        return;
    DIR *folder = opendir(record->folder);
    if (!folder)
        return;
    if (*record->name) {
        unlink(record_link(record).text);
        rmdir(LINK_FOLDER);
    }
    for (struct dirent *entry; (entry = readdir(folder));)
        unlinkat(dirfd(folder), entry->d_name, 0);
    closedir(folder);
    rmdir(record->folder);
}

bool record_is_snapshot(const struct record *record)
{
    return strchr(record->volume, '@');
}

bool record_is_current(const struct record *record)
{
    return process_is_alive(record->supervisor) || kernel_is_ours(&record->device);
}

bool record_is_standby(const struct record *record)
{
    return record->may_stand_by && record->device.index == ANY_DEVICE &&
           process_is_alive(record->supervisor);
}

static int by_index(const void *a, const void *b)
{
    return ((const struct record *)a)->device.index - ((const struct record *)b)->device.index;
}

int record_list(struct record_list *list, struct error *err)
{
    glob_t found = {0};
    glob(RUN_FOLDER "/attach[.@]*", 0, NULL, &found);
    *list = (struct record_list){calloc(found.gl_pathc + 1, sizeof *list->items), 0};
    int rc = list->items ? 0 : FAIL_MEMORY(err);
    for (size_t i = 0; !rc && i < found.gl_pathc; i++) {
        struct record *record = &list->items[list->count];
        COPY_TEXT(record->folder, found.gl_pathv[i]);
        rc = record_reload(record, err);
        list->count += !rc && (record->device.index != ANY_DEVICE || record_is_standby(record));
        if (rc == ENOENT) /* It is being made or removed. */
            rc = 0;
    }
    globfree(&found);
    if (rc)
        free(list->items);
    else
        qsort(list->items, list->count, sizeof *list->items, by_index);
    return rc;
}

int record_find(const char *path, struct record *record, struct error *err)
{
    /* udev removes the link of a device that has failed, so a name is not resolved through it. */
    bool by_name = strncmp(path, LINK_FOLDER "/", strlen(LINK_FOLDER "/")) == 0;
    int index = ANY_DEVICE;
    struct record_list list;
    if ((!by_name && device_parse(path, &index, err)) || record_list(&list, err))
        return error_nonzero(err->code);
    const struct record *best = NULL;
    for (const struct record *item = list.items; item < list.items + list.count; item++)
        if (by_name ? *item->name && strcmp(path, record_link(item).text) == 0
                    : item->device.index == index && (!best || record_is_current(item)))
            best = item;
    if (best)
        *record = *best;
    int rc = best ? 0 : FAIL(err, ENOENT, "%.200s is not attached by jbodctl; see 'list'", path);
    if (best && best->device.index == ANY_DEVICE)
        rc = FAIL(err, EINPROGRESS, "%.200s is not attached yet: it stands by for volume %s", path,
                  best->volume);
    free(list.items);
    return rc;
}
