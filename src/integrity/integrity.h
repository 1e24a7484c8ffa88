/* A disk can return wrong bytes without an error. This layer turns that into EBADMSG: it keeps a
 * sum of each 4 KiB of `data` in a second block, the table, and checks every read against it.
 * docs/checksums.md says what it promises, and internal.h how it works. */
#ifndef JBOD_INTEGRITY_INTEGRITY_H
#define JBOD_INTEGRITY_INTEGRITY_H

#include "block/block.h"
#include "util/log.h"

enum { INTEGRITY_MAX_DISKS = 256 };

/* One of the disks that, end to end, make up the data. */
struct integrity_disk {
    const char *name;
    uint64_t size;
    /* When its file was last modified, or 0 if that is unknown. If the table recorded another time,
     * someone edited the disk while the server was stopped, and its sums are forgotten. */
    uint64_t mtime;
    /* The store does not recognise this disk. It is accepted only if a sample block matches. */
    bool is_stranger;
};

/* Everything that it points to must outlive the layer. */
struct integrity_options {
    struct block *data;
    struct block *table; /* NULL keeps no sums, and computes those that are asked for. */
    const char *table_name;
    const struct integrity_disk *disks;
    size_t disk_count;
    /* Optional: a disk's present `mtime`, which must be durable on return, or 0. */
    uint64_t (*mtime)(void *context, size_t disk);
    /* Needed if a disk has an `mtime`. Called before an edited disk's sums are forgotten, so that a
     * crash in between cannot hide the edit from the store. */
    int (*found_modified)(void *context, struct error *err);
    void *context;
    log_sink log;
};

uint64_t integrity_table_size(uint64_t data_size);
/* Prepares a table that reads as zeros. `blank` says that the data is all zeros too. Otherwise the
 * data must have been flushed, and a block has no sum until it is written or a scrub adopts it. */
int integrity_format(struct block *table, uint64_t data_size, bool blank, struct error *err);
/* The data may have grown since the table was last open, if the table has too. */
int integrity_open(const struct integrity_options *options, struct block **layer,
                   struct error *err);

/* An NBD disk that reconnects may have lost unflushed changes, as in a crash. This holds back all
 * changes, calls `reconnect`, and then does what a start after a crash does. */
int integrity_recover(struct block *layer, int (*reconnect)(void *context, struct error *err),
                      void *context, struct error *err);
/* Starts examining what a crash left, without waiting for a first request. */
void integrity_wake(struct block *layer);
/* Whether that is still under way. */
bool integrity_is_examining(struct block *layer);
/* Ends an idle layer's thread, which the next request starts again. */
void integrity_rest(struct block *layer);
/* Makes the data and sums of an idle layer durable, so that the next open finds no crash. */
int integrity_settle(struct block *layer, struct error *err);

#endif
