#include "store/description.h"

#include "util/json.h"
#include "wire/extension.h"

#include <inttypes.h>
#include <stdio.h>

#define FORMAT "jbod-directory"
enum { FORMAT_VERSION = 1 };

size_t description_format(const struct description *description, char text[DESCRIPTION_MAX_SIZE])
{
    return (size_t)snprintf(text, DESCRIPTION_MAX_SIZE,
                            "{\n  \"format\": \"" FORMAT "\",\n  \"version\": %d,\n"
                            "  \"identity\": \"%s\",\n  \"disks\": %" PRIu64 ",\n"
                            "  \"disk_size\": %" PRIu64 "\n}\n",
                            FORMAT_VERSION, id_format(&description->identity).text,
                            description->disks, description->disk_size);
}

int geometry_check(uint64_t disks, uint64_t disk_size, struct error *err)
{
    if (disks == 0 || disks > EXT_MAX_DISKS)
        return FAIL(err, EINVAL, "a JBOD has from 1 to %d disks", EXT_MAX_DISKS);
    if (disk_size == 0 || disk_size > INT64_MAX / disks)
        return FAIL(err, EINVAL, "the disks must not be empty, nor reach 8 EiB in all");
    return 0;
}

static int read_fields(json_object *object, struct description *description, struct error *err)
{
    if (strcmp(json_text(object, "format"), FORMAT) != 0)
        return FAIL(err, EINVAL, "not a JBOD description");
    uint64_t version = json_number(object, "version");
    if (version != FORMAT_VERSION)
        return FAIL(err, ENOTSUP,
                    "format version %" PRIu64 " is unknown to this release, which reads version %d",
                    version, FORMAT_VERSION);
    if (!id_parse(json_text(object, "identity"), &description->identity))
        return FAIL(err, EINVAL, "the identity is not 32 hexadecimal digits");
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
