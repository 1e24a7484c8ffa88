#include "store/description.h"

#include "block/block.h"
#include "util/file.h"
#include "util/json.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define DIRECTORY_FORMAT "jbod-directory"
#define GIVEN_FORMAT "jbod-disks"
enum { PLAIN_VERSION = 1, LATEST_VERSION = 2 };

struct text {
    char *bytes;
    size_t size;
};

static PRINTF_LIKE(2, 3) void append(struct text *text, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    text->size += (size_t)vsnprintf(text->bytes + text->size, DESCRIPTION_MAX_SIZE - text->size,
                                    format, args);
    va_end(args);
}

size_t description_format(const struct description *description, char bytes[DESCRIPTION_MAX_SIZE])
{
    /* A directory that needs nothing of version 2 stays open to the first release. */
    bool plain = !description->is_given && !description->checksums && !description->header_size;
    struct text text = {bytes, 0};
    append(&text, "{\n  \"format\": \"%s\",\n  \"version\": %d,\n  \"identity\": \"%s\",\n",
           description->is_given ? GIVEN_FORMAT : DIRECTORY_FORMAT,
           plain ? PLAIN_VERSION : LATEST_VERSION, id_format(&description->identity).text);
    if (!plain)
        append(&text, "  \"checksums\": %s,\n  \"header_size\": %" PRIu64 ",\n",
               description->checksums ? "true" : "false", description->header_size);
    if (!description->is_given) {
        append(&text, "  \"disks\": %" PRIu64 ",\n  \"disk_size\": %" PRIu64 "\n}\n",
               description->disks, description->disk_size);
        return text.size;
    }
    append(&text, "  \"disks\": [");
    for (size_t i = 0; i < description->disks; i++)
        append(&text, "%s\n    {\"id\": \"%s\", \"size\": %" PRIu64 "}", i ? "," : "",
               id_format(&description->given[i].id).text, description->given[i].size);
    append(&text, "\n  ]\n}\n");
    return text.size;
}

int geometry_check(uint64_t disks, uint64_t disk_size, struct error *err)
{
    if (disks == 0 || disks > EXT_MAX_DISKS)
        return FAIL(err, EINVAL, "a JBOD has from 1 to %d disks", EXT_MAX_DISKS);
    if (disk_size == 0 || disk_size > INT64_MAX / disks)
        return FAIL(err, EINVAL, "the disks must not be empty, nor reach 8 EiB in all");
    return 0;
}

static int read_given(json_object *list, struct description *description, struct error *err)
{
    description->disks = json_length(list);
    if (geometry_check(description->disks, 1, err))
        return err->code;
    for (size_t i = 0; i < description->disks; i++) {
        json_object *disk = json_object_array_get_idx(list, i);
        description->given[i].size = json_number(disk, "size");
        if (!id_parse(json_text(disk, "id"), &description->given[i].id))
            return FAIL(err, EINVAL, "a disk's id is not 32 hexadecimal digits");
        if (geometry_check(1, description->given[i].size, err))
            return err->code;
    }
    return 0;
}

static int read_fields(json_object *object, struct description *description, struct error *err)
{
    const char *format = json_text(object, "format");
    *description = (struct description){.is_given = strcmp(format, GIVEN_FORMAT) == 0};
    if (!description->is_given && strcmp(format, DIRECTORY_FORMAT) != 0)
        return FAIL(err, EINVAL, "not a JBOD description");
    uint64_t version = json_number(object, "version");
    if (!version) /* No release writes that, so it is damage and not a newer format. */
        return FAIL(err, EINVAL, "the format version is missing");
    if (version != PLAIN_VERSION && version != LATEST_VERSION)
        return FAIL(err, ENOTSUP,
                    "format version %" PRIu64 " is unknown to this release, which reads up to %d",
                    version, LATEST_VERSION);
    if (!id_parse(json_text(object, "identity"), &description->identity))
        return FAIL(err, EINVAL, "the identity is not 32 hexadecimal digits");
    if (version == LATEST_VERSION) {
        if (!json_field(object, "checksums", json_type_boolean) ||
            !json_field(object, "header_size", json_type_int))
            return FAIL(err, EINVAL, "version 2 needs the fields checksums and header_size");
        description->checksums = json_flag(object, "checksums");
        description->header_size = json_number(object, "header_size");
    }
    if (description->header_size % SUM_BLOCK || description->header_size > MAX_HEADER_SIZE)
        return FAIL(err, EINVAL, "a header has whole blocks of 4 KiB, up to 1 MiB");
    if (description->is_given)
        return read_given(json_field(object, "disks", json_type_array), description, err);
    description->disks = json_number(object, "disks");
    description->disk_size = json_number(object, "disk_size");
    return geometry_check(description->disks, description->disk_size, err);
}

int description_parse(const char *text, size_t size, struct description *description,
                      struct error *err)
{
    json_object *object;
    int rc = json_parse_object(text, size, &object, err);
    if (rc)
        return rc;
    rc = read_fields(object, description, err);
    json_object_put(object);
    return rc;
}

int description_load(const char *path, bool is_given, struct description *description,
                     struct error *err)
{
    char *text;
    size_t size;
    int rc = file_load(path, DESCRIPTION_MAX_SIZE, &text, &size, err);
    if (rc)
        return rc;
    rc = description_parse(text, size, description, err);
    free(text);
    if (!rc && description->is_given != is_given)
        rc = FAIL(err, EINVAL, "it describes another kind of JBOD");
    return rc ? FAIL_WITHIN(err, "%s", path) : 0;
}

int description_publish(const char *path, const struct description *description, struct error *err)
{
    char text[DESCRIPTION_MAX_SIZE];
    return file_publish(path, text, description_format(description, text), err);
}
