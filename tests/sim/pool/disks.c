#include "disks.h"

#include "../os/trace.h"
#include "ledger.h"

#include <inttypes.h>

static const struct inode *image_of(const struct host *host, const struct id *volume)
{
    char path[96];
    snprintf(path, sizeof path, POOL_DIRECTORY "/members/%s/disk00.raw", id_format(volume).text);
    return filesystem_find(host, path);
}

static bool is_newer(const struct label *label, const struct label *other)
{
    return label->term != other->term ? label->term > other->term : label->events > other->events;
}

bool disks_read_label(const struct host *host, const struct id *volume, struct label *label)
{
    const struct inode *image = image_of(host, volume);
    bool found = false;
    for (uint64_t at = HEADER_PAGE; image && at < BITMAP_OFFSET; at += HEADER_PAGE) {
        uint8_t page[HEADER_PAGE];
        struct label slot;
        struct error ignored;
        inode_read(image, at, sizeof page, page);
        if (label_decode_page(page, &slot, &ignored) || (found && !is_newer(&slot, label)))
            continue;
        *label = slot;
        found = true;
    }
    return found;
}

bool disks_newest_label(const struct id *volume, const struct sim_server *except,
                        struct label *label)
{
    bool found = false;
    EACH_SERVER (server) {
        struct label own;
        if (server == except || !disks_read_label(server->host, volume, &own) ||
            (found && !is_newer(&own, label)))
            continue;
        *label = own;
        found = true;
    }
    return found;
}

const struct roster_entry *roster_entry_on(const struct label *label,
                                           const struct sim_server *server)
{
    for (size_t i = 0; i < label->roster_size; i++)
        if (strcmp(label->roster[i].address, server->address.text) == 0)
            return &label->roster[i];
    return NULL;
}

static void compare_images(const struct inode *a, const struct inode *b, uint64_t size)
{
    for (uint64_t offset = 0; offset < size; offset += PAGE) {
        uint8_t first[PAGE], second[PAGE];
        inode_read(a, VOLUME_HEADER_SIZE + offset, PAGE, first);
        inode_read(b, VOLUME_HEADER_SIZE + offset, PAGE, second);
        if (memcmp(first, second, PAGE) != 0)
            violation("the copies differ at %" PRIu64, offset);
    }
}

void disks_check_copies_equal(const struct id *volume)
{
    struct label label;
    const struct inode *first = NULL;
    if (!disks_newest_label(volume, NULL, &label))
        violation("a volume has no label");
    EACH_SERVER (server) {
        const struct roster_entry *entry = roster_entry_on(&label, server);
        if (!entry || entry->state != COPY_IN_SYNC)
            continue;
        const struct inode *image = image_of(server->host, volume);
        if (!image)
            violation("%s lacks its copy", server->process->name);
        if (first)
            compare_images(first, image, label.data_size);
        first = image;
    }
}

static bool is_in_ledger(const struct id *volume)
{
    EACH_ACCOUNT (account)
        if (id_equal(&account->id, volume))
            return true;
    return false;
}

static bool may_keep_record(const struct sim_server *server, const char *name)
{
    struct id volume;
    (void)server;
    return id_parse(name, &volume) && is_in_ledger(&volume);
}

static bool has_data_past_header(const struct inode *image)
{
    for (uint64_t at = VOLUME_HEADER_SIZE; at < image->size; at += PAGE)
        if (inode_has_data(image, at))
            return true;
    return false;
}

static bool may_keep_member(const struct sim_server *server, const char *name)
{
    struct id volume;
    struct label label;
    if (!id_parse(name, &volume) || !is_in_ledger(&volume) ||
        !disks_newest_label(&volume, NULL, &label))
        return false;
    const struct roster_entry *entry = roster_entry_on(&label, server);
    const struct inode *image = image_of(server->host, &volume);
    return entry && image && (entry->state != COPY_WITNESS || !has_data_past_header(image));
}

/* Without `may_keep`, the folder must be empty. */
static void check_folder(const struct sim_server *server, const char *path,
                         bool (*may_keep)(const struct sim_server *server, const char *name))
{
    const struct inode *folder = filesystem_find(server->host, path);
    size_t position = 0;
    for (const struct name *name; (name = filesystem_list(server->host, folder, &position));)
        if (!may_keep || !may_keep(server, name->text))
            violation("%s leaks %s/%s", server->process->name, path, name->text);
}

void disks_check_no_leaks(void)
{
    EACH_SERVER (server) {
        check_folder(server, POOL_DIRECTORY "/catalog", may_keep_record);
        check_folder(server, POOL_DIRECTORY "/members", may_keep_member);
        check_folder(server, POOL_DIRECTORY "/trash", NULL);
    }
}
