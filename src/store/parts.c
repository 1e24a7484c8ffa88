#include "store/parts.h"

#include "block/spread.h"
#include "store/file_disk.h"
#include "store/nbd_disk.h"
#include "store/redescribe.h"
#include "store/row.h"
#include "util/numbers.h"
#include "util/parse.h"

#include <unistd.h>

_Static_assert((int)EXT_MAX_DISKS <= (int)INTEGRITY_MAX_DISKS, "every disk has a place");

static bool is_described(const struct store *store)
{
    return *store->description_path.text;
}

static int publish(struct store *store, struct error *err)
{
    if (store->description_was_lost && store->is_redescribed && redescribe_keep_damaged(store, err))
        return err->code;
    if (description_publish(store->description_path.text, &store->description, err))
        return err->code;
    store->is_redescribed = false;
    return store->description.is_given ? history_require_layout(&store->history, err) : 0;
}

static uint64_t mtime_of(void *context, size_t disk)
{
    struct store *store = context;
    return is_nbd_uri(store->facts[disk].name) ? 0 : file_disk_mtime(store->disks[disk]);
}

/* No client may resume on it. The identity is derived, as a read-only store cannot record one. */
static int note_modification(void *context, struct error *err)
{
    struct store *store = context;
    struct id *identity = &store->description.identity;
    for (size_t i = 0; i < store->disk_count; i++) {
        struct id seed[] = {*identity, id_derive(&store->facts[i].mtime, sizeof(uint64_t))};
        *identity = id_derive(seed, sizeof seed);
    }
    if (store->read_only) {
        store->history.record.is_modified = true;
        return 0;
    }
    return history_note_modification(&store->history, err) ? err->code : publish(store, err);
}

static int create_table(struct store_part *part, bool blank, struct error *err)
{
    const char *path = part->table_path.text;
    struct block *table = NULL;
    unlink(path);
    int rc = blank ? 0 : block_flush(part->data, err);
    if (!rc &&
        (file_extend(path, integrity_table_size(part->data->size), err) ||
         file_disk_open(path, false, &table, err) ||
         integrity_format(table, part->data->size, blank, err) || file_sync_parent(path, err)))
        rc = err->code;
    block_close(table);
    if (rc)
        unlink(path);
    return rc;
}

static int open_layer(struct store *store, struct store_part *part, bool summed, struct error *err)
{
    bool is_body = part == &store->body;
    int rc =
        summed ? file_disk_open(part->table_path.text, store->read_only, &part->table, err) : 0;
    struct integrity_options options = {
        .data = part->data,
        .table = part->table,
        .table_name = part->table_path.text,
        .disks = is_body ? store->facts : &store->header_facts,
        .disk_count = is_body ? store->disk_count : 1,
        .mtime = is_body && store->description.is_given ? mtime_of : NULL,
        .found_modified = note_modification,
        .context = store,
        .log = store->log,
    };
    if (!rc)
        rc = integrity_open(&options, &part->layer, err);
    if (rc == EBADMSG && store->description_was_lost)
        error_set(err, rc, "%s; check that all the disks are there, in their original order",
                  err->text);
    if (rc == ENOENT || rc == EBADMSG || rc == EINVAL)
        return FAIL(err, rc, "%s; to accept the disks as they are, give --forget-checksums",
                    err->text);
    return rc;
}

static void close_part(struct store_part *part)
{
    block_close(part->layer);
    block_close(part->table);
    block_close(part->data);
    part->layer = part->table = part->data = NULL;
}

static int open_header_file(struct store *store, struct error *err)
{
    const char *path = store->header_path.text;
    if (file_disk_open(path, store->read_only, &store->header.data, err))
        return err->code;
    if (store->header.data->size != store->description.header_size)
        return FAIL(err, EIO, "%s has changed its size; restore it", path);
    return 0;
}

static int join_header(struct store *store, bool summed, struct error *err)
{
    store->header_facts = (struct integrity_disk){
        .name = is_described(store) ? store->header_path.text : "a RAM disk",
        .size = store->header.data->size};
    if (open_layer(store, &store->header, summed, err))
        return err->code;
    struct block *layers[] = {store->header.layer, store->body.layer};
    return spread_open(layers, COUNT_OF(layers), 0, NULL, &store->joined, err);
}

static int drop_sums(struct store *store, struct error *err)
{
    store->description.checksums = false;
    if (publish(store, err))
        return err->code;
    unlink(store->body.table_path.text);
    unlink(store->header.table_path.text);
    log_line(store->log, "the checksums in %s are forgotten", store->body.table_path.text);
    return 0;
}

static int add_sums(struct store *store, struct error *err)
{
    if (create_table(&store->body, store->is_new, err) ||
        (store->header.data && create_table(&store->header, false, err)))
        return err->code;
    store->description.checksums = true;
    if (publish(store, err))
        return err->code;
    if (!store->is_new)
        log_line(store->log,
                 "checksums are now kept in %s; blocks gain them when written or scrubbed",
                 store->body.table_path.text);
    return 0;
}

/* The first release needed no new files, so it served disks beside which there is no room. */
static bool can_do_without(const struct store *store, int rc)
{
    return (rc == ENOSPC || rc == EDQUOT || rc == EACCES || rc == EROFS) && !store->has_grown &&
           !store->description.checksums && !store->history.record.has_layout;
}

static int update_files(struct store *store, const struct store_options *options, struct error *err)
{
    const struct description *description = &store->description;
    const char *table = store->body.table_path.text;
    if (description->checksums && (options->no_checksums || options->forget_checksums) &&
        drop_sums(store, err))
        return err->code;
    if (!description->checksums && !options->no_checksums && !options->redescribe) {
        int rc = add_sums(store, err);
        if (!rc || !can_do_without(store, rc))
            return rc;
        log_line(store->log, "serving without checksums: %s", err->text);
        store->is_redescribed = false;
        return 0;
    }
    if (!store->has_grown)
        return 0;
    if (description->checksums && !access(table, F_OK) &&
        file_extend(table, integrity_table_size(store->body.data->size), err))
        return err->code;
    return publish(store, err);
}

int parts_open(struct store *store, const struct store_options *options, struct error *err)
{
    const struct description *description = &store->description;
    bool updates = is_described(store) && !store->read_only;
    store->header.table_path = file_path_of("%s.sums", store->header_path.text);
    for (size_t i = 0; i < store->disk_count; i++)
        store->facts[i].size = store->disks[i]->size;
    if (row_open(store->disks, store->disk_count, store->workers, &store->body.data, err) ||
        (description->header_size && open_header_file(store, err)) ||
        (updates && update_files(store, options, err)))
        return err->code;
    bool summed = description->checksums && !options->no_checksums;
    if (open_layer(store, &store->body, summed, err) ||
        (description->header_size && join_header(store, summed, err)))
        return err->code;
    if (store->has_grown)
        log_line(store->log, "the JBOD has grown to %s", size_format(store->body.data->size).text);
    return updates && store->is_redescribed ? publish(store, err) : 0;
}

static int create_header(struct store *store, size_t size, struct error *err)
{
    struct store_part *header = &store->header;
    bool summed = store->description.checksums;
    if (is_described(store))
        unlink(store->header_path.text);
    if ((is_described(store)
             ? file_extend(store->header_path.text, size, err) ||
                   file_sync_parent(store->header_path.text, err) || open_header_file(store, err)
             : file_disk_in_memory(size, &header->data, err)) ||
        (summed && create_table(header, true, err)) || join_header(store, summed, err))
        return err->code;
    return 0;
}

static int fill_header(struct store *store, const void *bytes, size_t size, struct error *err)
{
    struct block *layer = store->header.layer;
    if (layer->size != size)
        return FAIL(err, EINVAL, "a header of another size needs a restart of the server");
    if (block_do(layer, BLOCK_WRITE, 0, size, (void *)bytes, err) || block_flush(layer, err))
        return err->code;
    return integrity_settle(layer, err);
}

int parts_add_header(struct store *store, const void *bytes, size_t size, struct error *err)
{
    ASSERT_LOCKED(&store->files_lock);
    assert(!store->description.header_size);
    bool is_new = !store->joined;
    store->header_is_dropped = false;
    store->description.header_size = size;
    int rc = is_new ? create_header(store, size, err) : 0;
    bool whole = !rc && !(rc = fill_header(store, bytes, size, err));
    if (whole && (!is_described(store) || !(rc = publish(store, err))))
        return 0;
    struct error ignored;
    store->description.header_size = 0;
    if (whole) /* The new description may be in place, though not known to be durable. */
        publish(store, &ignored);
    if (is_new) {
        block_close(store->joined);
        store->joined = NULL;
        close_part(&store->header);
    }
    return rc;
}

/* With its old identity, a client from before the header could take the JBOD for unchanged. */
int parts_drop_header(struct store *store, struct error *err)
{
    struct description *description = &store->description;
    ASSERT_LOCKED(&store->files_lock);
    assert(description->header_size);
    struct id identity = description->identity;
    description->identity = id_random();
    description->header_size = 0;
    store->header_is_dropped = !is_described(store) || !publish(store, err);
    if (store->header_is_dropped)
        return 0;
    struct error ignored;
    description->identity = identity;
    description->header_size = store->header.data->size;
    publish(store, &ignored);
    return err->code;
}

void parts_rest(struct store *store)
{
    integrity_rest(store->body.layer);
    if (store->header.layer)
        integrity_rest(store->header.layer);
}

void parts_close(struct store *store)
{
    struct store_part *parts[] = {&store->header, &store->body};
    if (store->header_is_dropped && is_described(store)) {
        unlink(store->header_path.text);
        unlink(store->header.table_path.text);
    }
    block_close(store->joined);
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        struct error ignored; /* The next start then finds a crash. */
        if (parts[i]->layer)
            integrity_settle(parts[i]->layer, &ignored);
        close_part(parts[i]);
    }
}
