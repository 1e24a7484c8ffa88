/* The files that a store has open. */
#ifndef JBOD_STORE_FILES_H
#define JBOD_STORE_FILES_H

#include "store/store.h"

struct store_file {
    int fd;
    const char *path; /* NULL for RAM and devices, whose data does not depend on a name. */
    uint64_t size;    /* The least that it must have. */
};

struct store_files {
    /* The disks, their sums, the header, its sums and the state. */
    struct store_file files[EXT_MAX_DISKS + 4];
    size_t count;
    bool has_nbd_disk;
};

/* The list is good for as long as the caller holds `files_lock`. */
void store_list_files(struct store *store, struct store_files *list);

#endif
