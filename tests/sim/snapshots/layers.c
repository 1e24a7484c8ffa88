#include "layers.h"

#include "../os/dice.h"
#include "../os/trace.h"
#include "../paths.h"
#include "../pool/disks.h"
#include "layer/bits.h"

#include <inttypes.h>

static bool has_crashed; /* Any server, in this schedule. */

static const char *const LAYER_FOLDERS[] = {"layers", "members"};

static const struct inode *folder_on(const struct sim_server *server, const char *name)
{
    char path[32];
    snprintf(path, sizeof path, POOL_DIRECTORY "/%s", name);
    return filesystem_find(server->host, path);
}

static const struct name *next_in(const struct sim_server *server, const struct inode *folder,
                                  size_t *position)
{
    return folder && folder->is_directory ? filesystem_list(server->host, folder, position) : NULL;
}

static struct inode *file_in(const struct sim_server *server, const struct inode *folder,
                             const char *text)
{
    size_t position = 0;
    for (const struct name *name; (name = next_in(server, folder, &position));)
        if (!strcmp(name->text, text))
            return name->inode;
    return NULL;
}

bool layers_has_copy(const struct sim_server *server, const struct sim_volume *volume)
{
    struct label label;
    if (server->pool != volume->pool || !disks_newest_label(&volume->id, NULL, &label))
        return false;
    const struct roster_entry *entry = roster_entry_on(&label, server);
    return entry && entry->state != COPY_WITNESS;
}

const struct inode *layers_head(const struct sim_server *server, const struct sim_volume *volume)
{
    return file_in(server, folder_on(server, "members"), id_format(&volume->id).text);
}

unsigned layers_count(const struct sim_server *server)
{
    unsigned count = 0;
    for (size_t position = 0; next_in(server, folder_on(server, "layers"), &position);)
        count++;
    return count;
}

static bool has_unsynced_file(const struct sim_server *server, const char *folder)
{
    size_t position = 0;
    for (const struct name *name; (name = next_in(server, folder_on(server, folder), &position));)
        if (name->inode != name->durable || inode_is_dirty(name->inode, 0))
            return true;
    return false;
}

/* Counts the ways in which files are left half written. */
static void note_crash(const struct sim_server *server, bool loses_power)
{
    has_crashed = true;
    size_t position = 0;
    for (const struct name *head;
         (head = next_in(server, folder_on(server, "members"), &position));) {
        const struct inode *map = file_in(server, head->inode, "jbod.map");
        const struct inode *image = file_in(server, head->inode, "disk00.raw");
        if (map && image && inode_is_dirty(image, VOLUME_HEADER_SIZE))
            paths_log(loses_power ? "a power cut comes between data and its map"
                                  : "a kill comes between data and its map");
        if (map && loses_power && inode_is_dirty(map, 0))
            paths_log("a power cut tears a map");
        if (loses_power && head->awaits_sync)
            paths_log("a power cut may undo an exchange");
    }
    if (loses_power && has_unsynced_file(server, "manifests"))
        paths_log("a power cut tears a manifest");
    if (loses_power && has_unsynced_file(server, "catalog"))
        paths_log("a power cut tears the catalog");
}

void layers_begin(void)
{
    has_crashed = false;
    site.note_crash = note_crash;
}

/* Returns whether the layer holds data for that block of the model. */
static bool read_block(const struct inode *image, uint64_t offset, uint8_t bytes[PAGE])
{
    if (!image)
        return false;
    inode_read(image, VOLUME_HEADER_SIZE + real_offset(offset), PAGE, bytes);
    return !is_all_zero(bytes, PAGE);
}

unsigned layers_rot(const struct sim_server *server)
{
    unsigned count = 0, odds = (unsigned)ONE_OF(2, 6);
    size_t position = 0;
    for (const struct name *layer;
         (layer = next_in(server, folder_on(server, "layers"), &position));) {
        struct inode *image = file_in(server, layer->inode, "disk00.raw");
        uint8_t bytes[PAGE];
        for (uint64_t at = 0; at < IMAGE_SIZE; at += PAGE) {
            if (!read_block(image, at, bytes) || !one_in(odds))
                continue;
            TRACE("layer %s of %s rots at %" PRIu64, layer->text, server->process->name,
                  real_offset(at));
            inode_rot(image, VOLUME_HEADER_SIZE + real_offset(at) + below(PAGE));
            count++;
        }
    }
    return count;
}

static void trace_layer(const struct sim_server *server, const char *folder,
                        const struct name *layer)
{
    enum { IDS_OFFSET = 12 };
    const struct inode *record = file_in(server, layer->inode, "jbod.layer");
    struct id ids[3] = {0}; /* Its serial, its parent's, and its snapshot. */
    char blocks[IMAGE_SIZE / PAGE + 1] = "";
    uint8_t bytes[PAGE];
    if (record)
        inode_read(record, IDS_OFFSET, sizeof ids, ids);
    for (uint64_t at = 0; at < IMAGE_SIZE; at += PAGE)
        blocks[at / PAGE] =
            read_block(file_in(server, layer->inode, "disk00.raw"), at, bytes) ? '#' : '.';
    TRACE("%s %s %.4s on %.4s as %.4s in %s/%.4s", server->process->name, blocks,
          id_format(&ids[0]).text, id_format(&ids[1]).text, id_format(&ids[2]).text, folder,
          layer->text);
}

static void trace_layers(void)
{
    EACH_SERVER (server)
        for (size_t i = 0; i < COUNT_OF(LAYER_FOLDERS); i++) {
            size_t position = 0;
            for (const struct name *layer;
                 (layer = next_in(server, folder_on(server, LAYER_FOLDERS[i]), &position));)
                trace_layer(server, LAYER_FOLDERS[i], layer);
        }
}

enum { MAX_IMAGES = 256 };

/* Of heads and frozen layers. Returns how many. */
static size_t find_images(const struct sim_server *server, const struct inode *layers[MAX_IMAGES],
                          const struct inode *images[MAX_IMAGES])
{
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(LAYER_FOLDERS); i++) {
        size_t position = 0;
        for (const struct name *layer;
             count < MAX_IMAGES &&
             (layer = next_in(server, folder_on(server, LAYER_FOLDERS[i]), &position));) {
            layers[count] = layer->inode;
            images[count++] = file_in(server, layer->inode, "disk00.raw");
        }
    }
    return count;
}

bool layers_are_shared(void)
{
    trace_layers();
    EACH_SERVER (server) {
        const struct inode *images[MAX_IMAGES], *layers[MAX_IMAGES];
        size_t count = find_images(server, layers, images);
        uint8_t first[PAGE], second[PAGE];
        for (uint64_t at = 0; at < IMAGE_SIZE; at += PAGE)
            for (size_t i = 0; i < count; i++)
                for (size_t j = read_block(images[i], at, first) ? i + 1 : count; j < count; j++)
                    if (read_block(images[j], at, second) && !memcmp(first, second, PAGE))
                        return false;
    }
    return true;
}

/* A crash, or a write that a full disk cuts short, can leave data that no bit in the map accounts
 * for. It stays until its layer goes. */
static bool is_in_map(const struct sim_server *server, const struct inode *layer, uint64_t offset)
{
    const struct inode *map = file_in(server, layer, "jbod.map");
    uint64_t block = real_offset(offset) / PAGE, place = block % STRETCH_BLOCKS;
    uint8_t word[8];
    const uint8_t *at = word;
    if (!map)
        return true;
    inode_read(map, PAGE + block / STRETCH_BLOCKS * SECTOR + place / 64 * sizeof word, sizeof word,
               word);
    return get_number(&at, sizeof word) >> place % 64 & 1;
}

bool layers_are_pruned(void)
{
    bool may_have_strays = has_crashed || site.has_filled_a_disk;
    trace_layers();
    EACH_SERVER (server) {
        const struct inode *images[MAX_IMAGES], *layers[MAX_IMAGES];
        size_t count = find_images(server, layers, images);
        unsigned copies = 0;
        EACH_VOLUME (volume)
            copies += layers_has_copy(server, volume);
        for (uint64_t at = 0; at < IMAGE_SIZE; at += PAGE) {
            unsigned versions = 0;
            uint8_t bytes[PAGE];
            for (size_t i = 0; i < count; i++)
                versions += read_block(images[i], at, bytes) &&
                            (!may_have_strays || is_in_map(server, layers[i], at));
            if (versions > copies)
                return false;
        }
    }
    return true;
}

void layers_check_all_gone(void)
{
    trace_layers();
    static const char *const FOLDERS[] = {"layers", "manifests", "members", "catalog", "trash"};
    EACH_SERVER (server)
        for (size_t i = 0; i < COUNT_OF(FOLDERS); i++) {
            const struct name *name = next_in(server, folder_on(server, FOLDERS[i]), &(size_t){0});
            if (name)
                violation("%s leaks %s/%s", server->process->name, FOLDERS[i], name->text);
        }
}
