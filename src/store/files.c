#include "store/files.h"

#include "store/file_disk.h"
#include "store/nbd_disk.h"

static void add_block(struct store_files *list, struct block *block, const char *path)
{
    if (!block)
        return;
    list->files[list->count++] =
        (struct store_file){.fd = file_disk_descriptor(block),
                            .path = file_disk_has_name(block) ? path : NULL,
                            .size = block->size};
}

void store_list_files(struct store *store, struct store_files *list)
{
    ASSERT_LOCKED(&store->files_lock);
    list->count = 0;
    list->has_nbd_disk = false;
    for (size_t i = 0; i < store->disk_count; i++) {
        if (store->description.is_given && is_nbd_uri(store->facts[i].name))
            list->has_nbd_disk = true;
        else
            add_block(list, store->disks[i], store->facts[i].name);
    }
    add_block(list, store->body.table, store->body.table_path.text);
    if (store->description.header_size) { /* A dropped header is still open, but is not needed. */
        add_block(list, store->header.data, store->header_path.text);
        add_block(list, store->header.table, store->header.table_path.text);
    }
    if (store->history.fd >= 0)
        list->files[list->count++] = (struct store_file){
            .fd = store->history.fd, .path = store->state_path.text, .size = store->history.size};
}
