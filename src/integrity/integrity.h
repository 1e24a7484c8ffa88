/* Checksums at rest: a layer that keeps a sum of each 4 KiB of `data` in a second block, the table.
 * See docs/checksums.md for what it promises, and internal.h for how. */
#ifndef JBOD_INTEGRITY_INTEGRITY_H
#define JBOD_INTEGRITY_INTEGRITY_H

#include "block/block.h"
#include "util/log.h"

enum { INTEGRITY_MAX_DISKS = 256 };

/* One of the disks that, end to end, make up the data. */
struct integrity_disk {
    const char *name;
    uint64_t size;
    uint64_t mtime;   /* Unless 0, the disk's sums are forgotten if another was recorded. */
    bool is_stranger; /* It must show by its content that it is the disk that was here. */
};

/* Everything that it points to must outlive the layer. */
struct integrity_options {
    struct block *data;
    struct block *table; /* NULL keeps no sums, and computes those that are asked for. */
    const char *table_name;
    const struct integrity_disk *disks;
    size_t disk_count;
    /* Optional: a value that changes when a disk is modified, durable on return, or 0. */
    uint64_t (*mtime)(void *context, size_t disk);
    /* Needed with stamps. It is told of a modified disk while that can still be found again. */
    int (*found_modified)(void *context, struct error *err);
    void *context;
    log_sink log;
};

uint64_t integrity_table_size(uint64_t data_size);
/* Prepares a table that reads as zeros. `blank` says that the data does too; otherwise it must have
 * been flushed, and gains sums as it is written or adopted. */
int integrity_format(struct block *table, uint64_t data_size, bool blank, struct error *err);
/* The data may have grown since the table was last open, if the table has too. */
int integrity_open(const struct integrity_options *options, struct block **layer,
                   struct error *err);

/* For when the data has lost unflushed changes: calls `reconnect` while no change is in progress,
 * and then treats the loss as a crash. */
int integrity_recover(struct block *layer, int (*reconnect)(void *context, struct error *err),
                      void *context, struct error *err);
/* Starts examining what a crash left, without waiting for a first request. */
void integrity_wake(struct block *layer);
/* Ends an idle layer's thread, which the next request starts again. */
void integrity_rest(struct block *layer);
/* Flushes an idle layer, so that the next open finds nothing in doubt. */
int integrity_settle(struct block *layer, struct error *err);

#endif
