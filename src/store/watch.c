#include "store/watch.h"

#include "store/file_disk.h"
#include "store/nbd_disk.h"
#include "store/store.h"
#include "util/numbers.h"

#include <sys/stat.h>
#include <sys/statvfs.h>

enum { LOOK_INTERVAL_MS = 1000, STAT_BLOCK_SIZE = 512 };

struct open_file {
    int fd;
};

struct file_list {
    struct open_file files[EXT_MAX_DISKS + 5];
    size_t count;
    bool has_nbd_disk;
};

static void list_block(struct file_list *list, struct block *block)
{
    if (block)
        list->files[list->count++] = (struct open_file){file_disk_descriptor(block)};
}

static void list_files(const struct store *store, struct file_list *list)
{
    for (size_t i = 0; i < store->disk_count; i++) {
        if (store->description.is_given && is_nbd_uri(store->facts[i].name))
            list->has_nbd_disk = true;
        else
            list_block(list, store->disks[i]);
    }
    list_block(list, store->body.table);
    list_block(list, store->header.data);
    list_block(list, store->header.table);
    if (store->history.fd >= 0)
        list->files[list->count++] = (struct open_file){store->history.fd};
}

/* A figure for only some of the disks would mislead, so one device or NBD disk makes both unknown.
 */
static struct jbod_space measure(const struct file_list *list, bool is_in_ram)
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

void watch_look(struct store *store)
{
    ASSERT_LOCKED(&store->files_lock);
    struct watch *watch = &store->watch;
    struct file_list list = {0};
    list_files(store, &list);
    struct jbod_space space = measure(&list, !store->durable);
    pthread_mutex_lock(&watch->lock);
    watch->space = space;
    pthread_mutex_unlock(&watch->lock);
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
