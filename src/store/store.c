#include "store/store.h"

#include "store/directory.h"
#include "store/file_disk.h"
#include "store/given.h"
#include "store/nbd_disk.h"
#include "store/parts.h"
#include "util/numbers.h"

#include <stdlib.h>
#include <unistd.h>

/* The geometry of a store that does not exist yet. */
static int plan(const struct store_options *options, struct description *fresh, struct error *err)
{
    fresh->identity = id_is_none(&options->identity) ? id_random() : options->identity;
    fresh->disks = options->disks ? options->disks : CLASSIC_DISKS;
    fresh->disk_size = options->disk_size ? options->disk_size : CLASSIC_DISK_SIZE;
    if (options->total_size) {
        fresh->disks = options->total_size % (CLASSIC_DISKS * (4 * KIB)) ? 1 : CLASSIC_DISKS;
        fresh->disk_size = options->total_size / fresh->disks;
    }
    return geometry_check(fresh->disks, fresh->disk_size, err);
}

static int open_in_memory(struct store *store, struct error *err)
{
    for (size_t i = 0; i < store->description.disks; i++) {
        if (file_disk_in_memory(store->description.disk_size, &store->disks[i], err))
            return err->code;
        store->disk_count++;
        if (!(store->facts[i].name = strdup("in RAM")))
            return FAIL_MEMORY(err);
    }
    return 0;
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
        return given_open(store, options, err);
    if (plan(options, &store->description, err))
        return err->code;
    return options->dir ? directory_open(store, options, err) : open_in_memory(store, err);
}

static void present(struct store *store)
{
    bool has_header = store->description.header_size;
    struct id seed[] = {store->description.identity, {"with a header"}};
    pthread_mutex_lock(&store->history.lock);
    store->identity = has_header ? id_derive(seed, sizeof seed) : seed[0];
    pthread_mutex_unlock(&store->history.lock);
    uint64_t disk_size = has_header ? 0 : store->disks[0]->size;
    for (size_t i = 0; i < store->disk_count; i++)
        disk_size = store->disks[i]->size == disk_size ? disk_size : 0;
    store->disk_size = disk_size;
    store->block = store->cover ? store->cover : has_header ? store->joined : store->body.layer;
}

int store_open(const struct store_options *options, struct store **out, struct error *err)
{
    struct store *store = calloc(1, sizeof *store);
    if (!store || !(store->workers = workers_new())) {
        free(store);
        return FAIL_MEMORY(err);
    }
    history_init(&store->history);
    pthread_mutex_init(&store->files_lock, NULL);
    presence_init(&store->presence);
    watch_init(store);
    store->dir_fd = -1;
    store->durable = options->dir || options->path_count;
    store->read_only = options->read_only;
    store->host_boot = kernel_boot_id();
    store->log = options->log;
    if (open_disks(store, options, err) || parts_open(store, options, err) ||
        (options->cover &&
         options->cover(options->cover_context, store->body.layer, &store->cover, err))) {
        store_close(store);
        return error_nonzero(err->code);
    }
    if (store->cover) /* It keeps unflushed state in memory, which a restart loses. */
        store->host_boot = (struct id){0};
    present(store);
    pthread_mutex_lock(&store->files_lock);
    presence_accept_description(store);
    watch_look(store);
    pthread_mutex_unlock(&store->files_lock);
    if (store_wake(store, err)) {
        store_close(store);
        return error_nonzero(err->code);
    }
    integrity_wake(store->body.layer);
    if (store->header.layer)
        integrity_wake(store->header.layer);
    *out = store;
    return 0;
}

/* Files are created and removed by name. Once those names lead elsewhere, that could overwrite the
 * files of another JBOD. */
static int check_names_are_ours(struct store *store, struct error *err)
{
    watch_look(store);
    if (store_check_files(store, err))
        return err->code;
    if (store->presence.directory_is_renamed)
        return FAIL(err, ENOENT, "directory %s was renamed; restart the server with the new name",
                    store->dir_path.text);
    return 0;
}

void store_close(struct store *store)
{
    if (!store)
        return;
    routine_stop(&store->watch.routine);
    struct error ignored;
    pthread_mutex_lock(&store->files_lock);
    if (store->header_is_dropped && check_names_are_ours(store, &ignored))
        store->header_is_dropped = false; /* Its files stay, which does no harm. */
    pthread_mutex_unlock(&store->files_lock);
    block_close(store->cover);
    parts_close(store);
    presence_close(&store->presence);
    for (size_t i = 0; i < store->disk_count; i++) {
        block_close(store->disks[i]);
        free((char *)store->facts[i].name);
    }
    workers_free(store->workers);
    history_close(&store->history);
    if (store->dir_fd >= 0)
        close(store->dir_fd);
    free(store);
}

void store_rest(struct store *store)
{
    routine_stop(&store->watch.routine);
    parts_rest(store);
    workers_rest(store->workers);
}

int store_wake(struct store *store, struct error *err)
{
    struct routine *routine = &store->watch.routine;
    if (routine->running)
        return 0;
    routine->stopping = false;
    return routine_start(routine, err);
}

static bool is_down(const struct store *store, size_t disk)
{
    return store->description.is_given && is_nbd_uri(store->facts[disk].name) &&
           nbd_disk_is_down(store->disks[disk]);
}

bool store_is_down(const struct store *store)
{
    for (size_t i = 0; i < store->disk_count; i++)
        if (is_down(store, i))
            return true;
    return false;
}

static int reconnect_disks(void *context, struct error *err)
{
    struct store *store = context;
    for (size_t i = 0; i < store->disk_count; i++) {
        if (!is_down(store, i))
            continue;
        if (nbd_disk_reconnect(store->disks[i], err))
            return err->code;
        log_line(store->log, "disk %s is connected again", store->facts[i].name);
    }
    return 0;
}

int store_revive(struct store *store, struct error *err)
{
    assert(store_is_down(store));
    return integrity_recover(store->body.layer, reconnect_disks, store, err);
}

struct id store_identity(struct store *store)
{
    pthread_mutex_lock(&store->history.lock);
    struct id identity = store->identity;
    pthread_mutex_unlock(&store->history.lock);
    return identity;
}

bool store_is_examining(const struct store *store)
{
    return integrity_is_examining(store->body.layer);
}

bool store_is_classic(const struct store *store)
{
    return store->disk_count == CLASSIC_DISKS && store->disk_size == CLASSIC_DISK_SIZE;
}

int store_check_files(struct store *store, struct error *err)
{
    struct watch *watch = &store->watch;
    if (!watch->has_fault)
        return 0;
    pthread_mutex_lock(&watch->lock);
    int rc = watch->fault.code;
    if (rc)
        *err = watch->fault;
    pthread_mutex_unlock(&watch->lock);
    return rc;
}

struct jbod_space store_space(struct store *store)
{
    pthread_mutex_lock(&store->watch.lock);
    struct jbod_space space = store->watch.space;
    pthread_mutex_unlock(&store->watch.lock);
    return space;
}

int store_read_note(struct store *store, uint8_t bytes[EXT_NOTE_SIZE], struct error *err)
{
    pthread_mutex_lock(&store->files_lock);
    struct id identity = store_identity(store);
    struct note note = store->note;
    int rc = *store->note_path.text ? note_load(store->note_path.text, &note, err) : 0;
    pthread_mutex_unlock(&store->files_lock);
    if (id_equal(&note.identity, &identity))
        memcpy(bytes, note.bytes, EXT_NOTE_SIZE);
    else
        memset(bytes, 0, EXT_NOTE_SIZE);
    return rc;
}

int store_write_note(struct store *store, const uint8_t bytes[EXT_NOTE_SIZE], struct error *err)
{
    if (store->read_only)
        return FAIL(err, EROFS, "the JBOD is read-only");
    struct note note = {.identity = store_identity(store)};
    memcpy(note.bytes, bytes, EXT_NOTE_SIZE);
    int rc = 0;
    pthread_mutex_lock(&store->files_lock);
    if (!*store->note_path.text)
        store->note = note;
    else if (!(rc = check_names_are_ours(store, err)))
        rc = note_save(store->note_path.text, &note, err);
    pthread_mutex_unlock(&store->files_lock);
    return rc;
}

int store_change(struct store *store, const struct id *writer, const struct block_request *request,
                 struct error *err)
{
    if (store->read_only)
        return FAIL(err, EROFS, "the JBOD is read-only");
    assert(block_op_changes(request->op) &&
           range_fits(request->offset, request->length, store->block->size));
    int rc = history_note_writer(&store->history, writer, err);
    return rc ? rc : block_submit(store->block, request, err);
}

int store_prepend(struct store *store, const void *header, size_t size, struct error *err)
{
    if (store->read_only)
        return FAIL(err, EROFS, "the JBOD is read-only");
    if (store->description.header_size)
        return FAIL(err, EEXIST, "the JBOD already has room for a label");
    if (!size || size % SUM_BLOCK || size > MAX_HEADER_SIZE)
        return FAIL(err, EINVAL, "a header has whole blocks of 4 KiB, up to 1 MiB");
    if (store->durable && !*store->description_path.text)
        return FAIL(err, ENOTSUP,
                    "the server has nowhere to keep a label; restart it with --state FILE");
    pthread_mutex_lock(&store->files_lock);
    int rc = check_names_are_ours(store, err);
    if (!rc) {
        rc = parts_add_header(store, header, size, err);
        presence_accept_description(store);
    }
    pthread_mutex_unlock(&store->files_lock);
    if (rc)
        return rc;
    given_note_header(store, true);
    present(store);
    return 0;
}

int store_strip(struct store *store, struct error *err)
{
    if (store->read_only)
        return FAIL(err, EROFS, "the JBOD is read-only");
    if (!store->description.header_size)
        return FAIL(err, ENOTSUP, "the JBOD has no header");
    pthread_mutex_lock(&store->files_lock);
    int rc = check_names_are_ours(store, err);
    if (!rc) {
        given_note_header(store, false); /* Without a header, that would stop the next start. */
        if ((rc = parts_drop_header(store, err)))
            given_note_header(store, true);
        presence_accept_description(store);
    }
    pthread_mutex_unlock(&store->files_lock);
    if (!rc)
        present(store);
    return rc;
}
