/* What a durable store consists of: jbod.json, or the layout beside a state file.
 * See docs/formats.md. */
#ifndef JBOD_STORE_DESCRIPTION_H
#define JBOD_STORE_DESCRIPTION_H

#include "util/error.h"
#include "util/id.h"
#include "wire/extension.h"

enum { DESCRIPTION_MAX_SIZE = 32768, MAX_HEADER_SIZE = 1 << 20 };

struct given_disk {
    struct id id;
    uint64_t size;
};

struct description {
    struct id identity;
    uint64_t disks, disk_size; /* Given disks each have their own size. */
    uint64_t header_size;
    bool checksums, is_given;
    struct given_disk given[EXT_MAX_DISKS];
};

/* Returns the length. */
size_t description_format(const struct description *description, char bytes[DESCRIPTION_MAX_SIZE]);
int description_parse(const char *text, size_t size, struct description *description,
                      struct error *err);
int description_load(const char *path, bool is_given, struct description *description,
                     struct error *err);
int description_publish(const char *path, const struct description *description, struct error *err);
int geometry_check(uint64_t disks, uint64_t disk_size, struct error *err);

#endif
