/* The files that a pool adds: pool.conf, the access file, a catalog's record, and a volume's label
 * and manifest.
 */
#include "../unit/sample_label.h"
#include "fuzz.h"
#include "pool/internal.h"
#include "samples.h"
#include "util/seal.h"
#include "volume/config.h"

static void add_text_seeds(const char *text)
{
    char wide[KIB] = "\xff\xfe";
    add_seed(text, strlen(text));
    for (size_t i = 0; text[i]; i++)
        wide[2 + 2 * i] = text[i];
    add_seed(wide, 2 + 2 * strlen(text));
}

static void run_pool_conf(const uint8_t *data, size_t size)
{
    struct pool_config config;
    struct error err;
    if (!accepted(pool_config_parse((const char *)data, size, &config, &err), &err)) {
        assert(strncmp(err.text, "line ", strlen("line ")) == 0);
        return;
    }
    size_t count = config.servers.count;
    assert(count <= MAX_POOL_SERVERS);
    for (size_t i = 0; i < count; i++) /* Each reads back as the address that it is. */
        if (pool_list_parse(config.servers.items[i].text, &config.servers, &err))
            abort();
    assert(config.servers.count == count);
}

static void make_pool_conf_seeds(void)
{
    add_text_seeds("# Ours\r\npool = \"a, b:3334,[::1]:1\" # three\r\n\r\n10.0.0.1\npsk = 'key'\n");
}

static void run_access(const uint8_t *data, size_t size)
{
    struct access *access;
    struct error err;
    if (!accepted(access_parse((const char *)data, size, &access, &err), &err)) {
        assert(!access && !strstr(err.text, "secret")); /* It may be the key file. */
        return;
    }
    enum right right = access_right(access, "web", "web-1");
    assert(access_right(access, "", "web-1") == RIGHT_NONE);
    assert(right == RIGHT_NONE || memchr(data, *right_name(right), size));
    free(access);
}

static void make_access_seeds(void)
{
    add_text_seeds("# Ours\r\nthe ops admin *\n\nweb\twrite web-? # few\r\nweb read *secret*\n");
}

static void check_outline(const struct outline *outline)
{
    struct outline again;
    json_object *object = outline_format(outline);
    outline_parse(object, &again);
    json_object_put(object);
    assert(again.count == outline->count && again.count <= MAX_COPIES);
    assert(!outline_is_newer(&again, outline));
    for (size_t i = 0; i < again.count; i++)
        assert(id_equal(&again.members[i].member, &outline->members[i].member) &&
               again.members[i].state == outline->members[i].state &&
               !strpbrk(outline->members[i].address, "\n\r\033"));
}

static void run_record(const uint8_t *data, size_t size)
{
    struct record record;
    struct error err;
    if (!accepted(record_parse((const char *)data, size, &record, &err), &err))
        return;
    assert(!volume_name_check(record.name, &err));
    check_outline(&record.hint);
}

static void make_record_seeds(void)
{
    static const char RECORD[] = "{\"format\":\"jbod-volume\",\"version\":1,\"name\":\"db\","
                                 "\"revision\":2,\"hint\":" SAMPLE_OUTLINE "}";
    add_seed(RECORD, strlen(RECORD));
}

enum { VOTES_FIELDS_SIZE = 192 };

/* The fields of the second half come first, so that mutations meet both and not the padding. */
static void run_votes(const uint8_t *data, size_t size)
{
    uint8_t page[HEADER_PAGE] = {0};
    struct label label, again;
    struct outline outline;
    struct error err;
    size_t first = min_u64(size, VOTES_FIELDS_SIZE);
    memcpy(page + LABEL_SIZE, data, first);
    memcpy(page, data + first, min_u64(size - first, LABEL_SIZE));
    seal(page, LABEL_SIZE);
    seal(page + LABEL_SIZE, LABEL_SIZE);
    if (!accepted(label_decode_page(page, &label, &err), &err) || !label.shape.is_volume)
        return;
    label_encode(&label, page);
    votes_encode(&label, page + LABEL_SIZE);
    if (label_decode_page(page, &again, &err))
        abort();
    assert(label.term == again.term && label.needs_majority == again.needs_majority &&
           label.is_closed == again.is_closed && label.shape.data_offset >= VOLUME_RECORDS_SIZE);
    outline_of_label(&label, &outline);
    check_outline(&outline);
}

static void make_votes_seeds(void)
{
    uint8_t bytes[VOTES_FIELDS_SIZE + LABEL_SIZE];
    votes_encode(&SAMPLE_VOLUME_LABEL, bytes);
    label_encode(&SAMPLE_VOLUME_LABEL, bytes + VOTES_FIELDS_SIZE);
    add_seed(bytes, KIB);
}

static void run_manifest(const uint8_t *data, size_t size)
{
    static struct manifest manifest;
    static uint8_t bytes[MANIFEST_MAX_SIZE];
    struct error err;
    if (!accepted(manifest_decode(data, size, &manifest, &err), &err))
        return;
    while (manifest.count) { /* What a delete leaves can be read again. */
        manifest_remove(&manifest, manifest.entries[manifest.count / 2].id);
        if (manifest_decode(bytes, manifest_encode(&manifest, bytes), &manifest, &err))
            abort();
    }
}

static void make_manifest_seeds(void)
{
    static struct manifest manifest;
    static uint8_t bytes[MANIFEST_MAX_SIZE];
    struct error err;
    for (uint8_t i = 1; i < 4; i++)
        manifest_add(&manifest,
                     &(struct snapshot_entry){{{i}}, manifest.base, {(char)('a' + i)}, .size = MIB},
                     &err);
    add_seed(bytes, manifest_encode(&manifest, bytes));
}

const struct fuzz_target FUZZ_MANIFEST = {"manifest", make_manifest_seeds, run_manifest};
const struct fuzz_target FUZZ_POOL_CONF = {"pool-conf", make_pool_conf_seeds, run_pool_conf};
const struct fuzz_target FUZZ_ACCESS = {"access", make_access_seeds, run_access};
const struct fuzz_target FUZZ_RECORD = {"record", make_record_seeds, run_record};
const struct fuzz_target FUZZ_VOTES = {"votes", make_votes_seeds, run_votes};
