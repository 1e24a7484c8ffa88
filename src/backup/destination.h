/* Where an export goes. */
#ifndef JBOD_BACKUP_DESTINATION_H
#define JBOD_BACKUP_DESTINATION_H

#include "backup/backup.h"
#include "backup/new_file.h"
#include "backup/pipe.h"
#include "block/block.h"

struct destination {
    enum {
        TO_NOTHING_YET,
        TO_PIPE,
        TO_NEW_FILE,
        TO_OLD_FILE, /* It is changed in place, and gets the snapshot's size. */
        TO_DISK,     /* A device or an NBD export, which may be larger than the snapshot. */
    } kind;
    const struct export_order *order;
    struct block *image; /* Unless it is a pipe. */
    struct pipe pipe;
    struct new_file file;
};

/* Changes nothing there yet. Close it even if this fails. */
int destination_open(const struct census *census, const struct export_order *order,
                     struct destination *destination, struct error *err);
/* Makes a file long enough for `size` bytes. */
int destination_extend(struct destination *destination, uint64_t size, struct error *err);
/* Ends a file at `size`, and makes everything durable. */
int destination_sync(struct destination *destination, uint64_t size, struct error *err);
/* Gives a new file its name. */
int destination_publish(struct destination *destination, struct error *err);
void destination_close(struct destination *destination);

#endif
