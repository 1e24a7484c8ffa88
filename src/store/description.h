/* jbod.json: the identity and geometry of a directory of disks. See docs/formats.md. */
#ifndef JBOD_STORE_DESCRIPTION_H
#define JBOD_STORE_DESCRIPTION_H

#include "util/error.h"
#include "util/id.h"

enum { DESCRIPTION_MAX_SIZE = 4096 };

struct description {
    struct id identity;
    uint64_t disks, disk_size;
};

/* Returns the length. */
size_t description_format(const struct description *description, char text[DESCRIPTION_MAX_SIZE]);
int description_parse(const char *text, size_t size, struct description *description,
                      struct error *err);
int geometry_check(uint64_t disks, uint64_t disk_size, struct error *err);

#endif
