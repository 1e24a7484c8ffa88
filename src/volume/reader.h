/* Reads one snapshot straight from its servers. It takes no claim and needs no majority, since a
 * snapshot never changes. While it is open, the servers keep the snapshot and name this process as
 * its reader. Every block is checked against its sum here, and when a copy fails or lacks a block,
 * another is asked. Any number of threads may read at once, each on a connection of its own. */
#ifndef JBOD_VOLUME_READER_H
#define JBOD_VOLUME_READER_H

#include "block/block.h"
#include "delta/source.h"
#include "volume/census.h"

struct reader;

/* The census may be closed afterwards, but its key must outlive the reader. A request waits for up
 * to `reconnect_ms` while no copy answers. No thread runs until reader_start, so a fork may come
 * between. ENXIO means that no copy that has the snapshot answers. */
int reader_open(struct census *census, struct volume *volume, const struct snapshot_entry *snapshot,
                int64_t reconnect_ms, struct reader **reader, struct error *err);
/* Starts the thread that keeps the servers aware of this reader, and finds those that return. */
int reader_start(struct reader *reader, struct error *err);
/* Accepts NULL. */
void reader_close(struct reader *reader);

const struct snapshot_entry *reader_snapshot(const struct reader *reader);
/* It reads at any alignment, gives extents, and is always trusted. Closing it closes the reader. */
struct block *reader_block(struct reader *reader);
/* For lists of changes, and for reading scattered blocks together. */
struct source *reader_source(struct reader *reader);

struct reader_report {
    size_t count;
    struct {
        struct address address;
        struct error trouble; /* Its code is 0 if that copy is in use. */
    } copies[MAX_COPIES];
};

/* Never waits for I/O. */
void reader_report(struct reader *reader, struct reader_report *report);

#endif
