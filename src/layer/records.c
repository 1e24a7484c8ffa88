/* A layer's record, and a volume's manifests. Much depends on these few bytes, so each file has
 * them twice, sealed, and is replaced atomically. docs/formats.md gives the fields. */
#include "layer/internal.h"

#include "util/seal.h"

#include <stdlib.h>
#include <unistd.h>

enum {
    MAGIC_SIZE = 8,
    FORMAT_VERSION = 1,
    FRAME_SIZE = MAGIC_SIZE + 4 + SEAL_SIZE,
    RECORD_SIZE = 4 * ID_SIZE + 2 * 8 + 1,
    MAX_MANIFESTS_SIZE = 2 * (4 + MANIFEST_MAX_SIZE),
    HAS_MAP = 1,
    IS_SHARED = 2,
};

static const char RECORD_MAGIC[] = "JBODLAYR", MANIFESTS_MAGIC[] = "JBODMANI";

struct file_path layers_path(const struct layers *layers, const char *folder, const struct id *id)
{
    return file_path_of("%s/%s/%s", layers->options.dir, folder, id_format(id).text);
}

struct file_path layer_dir(const struct layers *layers, const struct layer *layer)
{
    return layer->head_of ? layers_path(layers, "members", &layer->head_of->volume)
                          : layers_path(layers, "layers", &layer->record.serial);
}

uint64_t record_map_salt(const struct layer_record *record)
{
    const uint8_t *at = record->serial.bytes;
    return get_number(&at, 8);
}

/* On a full filesystem it spends the pool's reserve, so that a snapshot can still be deleted. */
static int save_twice(const struct layers *layers, const char *path, const char *magic,
                      const uint8_t *body, size_t size, struct error *err)
{
    size_t half = FRAME_SIZE + size;
    uint8_t *bytes = malloc(2 * half), *at = bytes;
    if (!bytes)
        return FAIL_MEMORY(err);
    put_bytes(&at, MAGIC_SIZE, magic);
    put_number(&at, 4, FORMAT_VERSION);
    put_bytes(&at, size, body);
    seal(bytes, half);
    memcpy(bytes + half, bytes, half);
    struct file_path reserve = file_path_of("%s/reserve", layers->options.dir);
    int rc = file_publish_on_reserve(path, reserve.text, bytes, 2 * half, err);
    free(bytes);
    return rc;
}

/* `body` has room for `*size` bytes, which becomes how many there are. */
static int load_either(const char *path, const char *magic, uint8_t *body, size_t *size,
                       struct error *err)
{
    char *text;
    size_t whole;
    int rc = file_load(path, MIB, &text, &whole, err);
    if (rc)
        return rc == EIO || rc == EFBIG ? (err->code = EBADMSG) : rc;
    size_t half = whole / 2;
    rc = FAIL(err, EBADMSG, "%s is damaged", path);
    for (size_t i = 0; rc == EBADMSG && i < 2 && half >= FRAME_SIZE; i++) {
        const uint8_t *at = (uint8_t *)text + i * half;
        if (!is_sealed(at, half) || !get_magic(&at, MAGIC_SIZE, magic))
            continue;
        unsigned version = (unsigned)get_number(&at, 4);
        if (version != FORMAT_VERSION) {
            rc = FAIL(err, ENOTSUP, "%s has format version %u, which is unknown to this release",
                      path, version);
        } else if (half - FRAME_SIZE <= *size) {
            get_bytes(&at, *size = half - FRAME_SIZE, body);
            rc = 0;
        }
    }
    free(text);
    return rc;
}

int layer_record_load(const char *dir, struct layer_record *record, struct error *err)
{
    uint8_t body[RECORD_SIZE] = {0};
    const uint8_t *at = body;
    size_t size = sizeof body;
    int rc = load_either(file_path_of("%s/jbod.layer", dir).text, RECORD_MAGIC, body, &size, err);
    if (rc)
        return rc;
    get_bytes(&at, ID_SIZE, &record->serial);
    get_bytes(&at, ID_SIZE, &record->parent);
    get_bytes(&at, ID_SIZE, &record->snapshot);
    get_bytes(&at, ID_SIZE, &record->receiver);
    record->salt = get_number(&at, 8);
    record->rollback = get_number(&at, 8);
    record->has_map = *at & HAS_MAP;
    record->is_shared = *at & IS_SHARED;
    if (size != sizeof body || id_is_none(&record->serial) ||
        (!record->has_map && !id_is_none(&record->parent)))
        return FAIL(err, EBADMSG, "%s describes an impossible layer", dir);
    return 0;
}

int layer_record_save(const struct layers *layers, const char *dir,
                      const struct layer_record *record, struct error *err)
{
    uint8_t body[RECORD_SIZE], *at = body;
    put_bytes(&at, ID_SIZE, &record->serial);
    put_bytes(&at, ID_SIZE, &record->parent);
    put_bytes(&at, ID_SIZE, &record->snapshot);
    put_bytes(&at, ID_SIZE, &record->receiver);
    put_number(&at, 8, record->salt);
    put_number(&at, 8, record->rollback);
    *at = (record->has_map ? HAS_MAP : 0) | (record->is_shared ? IS_SHARED : 0);
    return save_twice(layers, file_path_of("%s/jbod.layer", dir).text, RECORD_MAGIC, body,
                      sizeof body, err);
}

int stored_manifest_new(const uint8_t *bytes, size_t size, struct stored_manifest **out,
                        struct error *err)
{
    struct manifest manifest;
    if (manifest_decode(bytes, size, &manifest, err))
        return error_nonzero(err->code);
    struct stored_manifest *stored = malloc(sizeof *stored + manifest.count * ID_SIZE + size);
    if (!stored)
        return FAIL_MEMORY(err);
    *stored = (struct stored_manifest){id_derive(bytes, size), size, manifest.count,
                                       (uint8_t *)(stored->ids + manifest.count)};
    for (size_t i = 0; i < manifest.count; i++)
        stored->ids[i] = manifest.entries[i].id;
    memcpy(stored->bytes, bytes, size);
    *out = stored;
    return 0;
}

bool stored_manifest_names(const struct stored_manifest *manifest, const struct id *snapshot)
{
    for (size_t i = 0; manifest && i < manifest->count; i++)
        if (id_equal(&manifest->ids[i], snapshot))
            return true;
    return false;
}

static int take_manifest(const uint8_t **at, const uint8_t *end, struct stored_manifest **manifest,
                         struct error *err)
{
    size_t size = end - *at < 4 ? SIZE_MAX : get_number(at, 4);
    if (size > (size_t)(end - *at))
        return FAIL(err, EBADMSG, "a list of snapshots is cut short");
    *at += size;
    int rc = size ? stored_manifest_new(*at - size, size, manifest, err) : 0;
    return rc == EINVAL ? (err->code = EBADMSG) : rc;
}

int manifests_load(const struct layers *layers, struct tenant *tenant, struct error *err)
{
    size_t size = MAX_MANIFESTS_SIZE;
    uint8_t *body = malloc(size);
    const uint8_t *at = body;
    int rc = body ? load_either(layers_path(layers, "manifests", &tenant->volume).text,
                                MANIFESTS_MAGIC, body, &size, err)
                  : FAIL_MEMORY(err);
    if (!rc && !(rc = take_manifest(&at, body + size, &tenant->settled, err)))
        rc = take_manifest(&at, body + size, &tenant->proposed, err);
    free(body);
    return rc;
}

static void put_manifest(uint8_t **at, const struct stored_manifest *manifest)
{
    put_number(at, 4, manifest ? manifest->size : 0);
    if (manifest)
        put_bytes(at, manifest->size, manifest->bytes);
}

int manifests_save(const struct layers *layers, const struct id *volume,
                   const struct stored_manifest *settled, const struct stored_manifest *proposed,
                   struct error *err)
{
    uint8_t *body = malloc(MAX_MANIFESTS_SIZE), *at = body;
    if (!body)
        return FAIL_MEMORY(err);
    put_manifest(&at, settled);
    put_manifest(&at, proposed);
    int rc = save_twice(layers, layers_path(layers, "manifests", volume).text, MANIFESTS_MAGIC,
                        body, (size_t)(at - body), err);
    free(body);
    return rc;
}
