#include "store/watch.h"

#include "store/files.h"
#include "util/numbers.h"

#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

enum { LOOK_INTERVAL_MS = 1000, STAT_BLOCK_SIZE = 512 };

/* A figure for only some of the disks would mislead, so one device or NBD disk makes both unknown.
 */
static struct jbod_space measure(const struct store_files *list, bool is_in_ram)
{
    const struct jbod_space unknown = {0};
    if (list->has_nbd_disk)
        return unknown;
    struct jbod_space space = {.knows_used = true, .knows_free = !is_in_ram};
    uint64_t least_free = UINT64_MAX;
    dev_t last_device = 0;
    for (size_t i = 0; i < list->count; i++) {
        struct stat status;
        struct statvfs system;
        if (fstat(list->files[i].fd, &status) || !S_ISREG(status.st_mode))
            return unknown;
        space.used_bytes += (uint64_t)status.st_blocks * STAT_BLOCK_SIZE;
        if (!space.knows_free || (i && status.st_dev == last_device))
            continue;
        last_device = status.st_dev;
        /* A filesystem that does not count its space, as many in FUSE, claims to have no blocks. */
        if (fstatvfs(list->files[i].fd, &system) || !system.f_blocks)
            space.knows_free = false;
        else
            least_free = min_u64(least_free, (uint64_t)system.f_bavail * system.f_frsize);
    }
    if (space.knows_free)
        space.free_bytes = least_free;
    return space;
}

static void log_change(const struct store *store, const struct error *fault)
{
    if (!fault->code)
        log_line(store->log, "the JBOD's files are in place again");
    else if (store->presence.truncation.code)
        log_line(store->log, "%s; every request is refused until the next start", fault->text);
    else
        log_line(store->log,
                 "%s; every request is refused until it is back. A deleted file lasts only as long "
                 "as this process: if the data has no other copy, do not stop it, but copy the "
                 "files out of /proc/%d/fd, as troubleshooting.md shows",
                 fault->text, (int)getpid());
}

void watch_look(struct store *store)
{
    ASSERT_LOCKED(&store->files_lock);
    struct watch *watch = &store->watch;
    struct store_files list;
    struct error fault = {0};
    store_list_files(store, &list);
    presence_check(store, &list, &fault);
    struct jbod_space space = measure(&list, !store->durable);
    pthread_mutex_lock(&watch->lock);
    bool has_changed = strcmp(fault.text, watch->fault.text) != 0;
    watch->space = space;
    watch->fault = fault;
    watch->has_fault = fault.code;
    pthread_mutex_unlock(&watch->lock);
    if (has_changed)
        log_change(store, &fault);
}

static int64_t look_from_time_to_time(void *argument)
{
    struct store *store = argument;
    pthread_mutex_lock(&store->files_lock);
    watch_look(store);
    pthread_mutex_unlock(&store->files_lock);
    return LOOK_INTERVAL_MS;
}

void watch_init(struct store *store)
{
    pthread_mutex_init(&store->watch.lock, NULL);
    routine_init(&store->watch.routine, look_from_time_to_time, store);
}
