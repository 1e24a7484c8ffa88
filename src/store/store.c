#include "store/store.h"

#include "block/spread.h"
#include "store/directory.h"
#include "store/file_disk.h"
#include "store/nbd_disk.h"
#include "util/file.h"
#include "util/numbers.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* The geometry of a store that does not exist yet. */
static int plan(const struct store_options *options, struct description *fresh, struct error *err)
{
    fresh->identity = id_random();
    fresh->disks = options->disks ? options->disks : CLASSIC_DISKS;
    fresh->disk_size = options->disk_size ? options->disk_size : CLASSIC_DISK_SIZE;
    if (options->total_size) {
        fresh->disks = options->total_size % (CLASSIC_DISKS * (4 * KIB)) ? 1 : CLASSIC_DISKS;
        fresh->disk_size = options->total_size / fresh->disks;
    }
    return geometry_check(fresh->disks, fresh->disk_size, err);
}

static int open_in_memory(struct store *store, const struct description *fresh, struct error *err)
{
    store->identity = fresh->identity;
    for (; store->disk_count < fresh->disks; store->disk_count++)
        if (file_disk_in_memory(fresh->disk_size, &store->disks[store->disk_count], err))
            return err->code;
    return 0;
}

/* Given disks have nowhere to keep an identity, so it follows from what and where they are. */
static void mix_into_identity(struct store *store, const char *path, uint64_t size)
{
    struct {
        struct id before, name;
        uint64_t size, inode, birth;
    } facts = {.before = store->identity, .size = size};
    struct statx status;
    if (statx(AT_FDCWD, path, 0, STATX_TYPE | STATX_INO | STATX_BTIME, &status) == 0 &&
        S_ISREG(status.stx_mode)) {
        facts.inode = status.stx_ino;
        facts.birth = (uint64_t)status.stx_btime.tv_sec << 32 | status.stx_btime.tv_nsec;
    } else {
        facts.name = id_derive(path, strlen(path));
    }
    store->identity = id_derive(&facts, sizeof facts);
}

static int open_given(struct store *store, const struct store_options *options, struct error *err)
{
    if (geometry_check(options->path_count, 1, err))
        return err->code;
    for (size_t i = 0; i < options->path_count; i++) {
        const char *path = options->paths[i];
        for (size_t earlier = 0; earlier < i; earlier++)
            if (strcmp(path, options->paths[earlier]) == 0)
                return FAIL(err, EINVAL, "disk %s is listed twice", path);
        if ((is_nbd_uri(path) ? nbd_disk_open : file_disk_open)(path, options->read_only,
                                                                &store->disks[i], err))
            return err->code;
        store->disk_count++;
        mix_into_identity(store, path, store->disks[i]->size);
        if (is_nbd_uri(path))
            store->host_boot = (struct id){0};
    }
    if (!options->state_path)
        return 0;
    return history_load(&store->history, options->state_path, options->read_only, err);
}

static struct id kernel_boot_id(void)
{
    char *text;
    size_t size;
    struct error ignored;
    if (file_load("/proc/sys/kernel/random/boot_id", KIB, &text, &size, &ignored))
        return (struct id){0};
    struct id id = id_derive(text, size);
    free(text);
    return id;
}

static int open_disks(struct store *store, const struct store_options *options, struct error *err)
{
    if (options->path_count)
        return open_given(store, options, err);
    struct description fresh;
    if (plan(options, &fresh, err))
        return err->code;
    return options->dir ? directory_open(store, options, &fresh, err)
                        : open_in_memory(store, &fresh, err);
}

int store_open(const struct store_options *options, struct store **out, struct error *err)
{
    struct store *store = calloc(1, sizeof *store);
    if (!store || !(store->pool = workers_new())) {
        free(store);
        return FAIL_MEMORY(err);
    }
    history_init(&store->history);
    store->dir_fd = -1;
    store->durable = options->dir || options->path_count;
    store->read_only = options->read_only;
    store->host_boot = kernel_boot_id();
    if (open_disks(store, options, err) ||
        spread_open(store->disks, store->disk_count, 0, NULL, &store->block, err)) {
        store_close(store);
        return error_nonzero(err->code);
    }
    for (size_t i = 0; i < store->disk_count; i++)
        store->disk_size =
            !i || store->disks[i]->size == store->disk_size ? store->disks[i]->size : 0;
    *out = store;
    return 0;
}

void store_close(struct store *store)
{
    if (!store)
        return;
    block_close(store->block);
    for (size_t i = 0; i < store->disk_count; i++)
        block_close(store->disks[i]);
    workers_free(store->pool);
    history_close(&store->history);
    if (store->dir_fd >= 0)
        close(store->dir_fd);
    free(store);
}

void store_rest(struct store *store)
{
    workers_rest(store->pool);
}

bool store_is_classic(const struct store *store)
{
    return store->disk_count == CLASSIC_DISKS && store->disk_size == CLASSIC_DISK_SIZE;
}

int store_change(struct store *store, const struct id *writer, const struct block_request *request,
                 struct error *err)
{
    if (store->read_only)
        return FAIL(err, EROFS, "the JBOD is read-only");
    int rc = history_note_writer(&store->history, writer, err);
    return rc ? rc : block_submit(store->block, request, err);
}
