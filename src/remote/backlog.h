/* A server acknowledges a change once it is in its page cache, where a power cut loses it. The
 * client above would never know to write it again. So the backlog keeps a copy of each
 * acknowledged change until a flush has covered it, and replays the copies in order if the
 * server restarts.
 *
 *     change number    1   2   3   4   5   6
 *                      durable ^   entries ^
 *                          flushed       newest
 *
 * With retain-size=0, or for a predecessor's changes, there is no copy. The backlog then
 * remembers only the range, which a replay reports as lost. The caller does the locking. */
#ifndef JBOD_REMOTE_BACKLOG_H
#define JBOD_REMOTE_BACKLOG_H

#include "block/block.h"
#include "remote/ring.h"
#include "util/list.h"

struct backlog {
    struct list entries; /* Oldest first. */
    uint64_t used;       /* The memory that the entries take. */
    uint64_t streamed;   /* The bytes of those entries that are large writes. */
    uint64_t newest;     /* Changes are numbered from 1. */
    uint64_t flushed;    /* The changes up to this number are durable. */
    uint64_t forgotten;  /* The newest change that has no entry. */
    uint64_t start, end; /* The span of all unflushed changes. */
    struct ring memory;
};

struct backlog_entry;

/* The memory that an entry for the change takes. */
uint64_t backlog_cost(const struct block_request *change);

void backlog_init(struct backlog *backlog);
/* Gives its memory back, unless it has entries or some are being prepared. */
void backlog_shed(struct backlog *backlog);
/* The backlog must have no entries. */
void backlog_free(struct backlog *backlog);

/* Allocates an entry before the change is sent, so that an acknowledged change can always be
 * kept. `room` is the most that is to be kept at once. Returns NULL without memory. */
struct backlog_entry *backlog_prepare(struct backlog *backlog, const struct block_request *change,
                                      uint64_t room);
/* Copies the change into its entry, and needs no lock. */
void backlog_fill(struct backlog_entry *entry, const struct block_request *change);
/* Frees a prepared entry whose change has failed. */
void backlog_abandon(struct backlog *backlog, struct backlog_entry *entry);
/* Records an acknowledged change. `entry` is its filled copy, or NULL if none is kept. */
void backlog_add(struct backlog *backlog, const struct block_request *change,
                 struct backlog_entry *entry);
/* Frees the entries that a successful flush has covered. `up_to` is what `newest` was when that
 * flush was sent. */
void backlog_flushed(struct backlog *backlog, uint64_t up_to);

/* Whether a replay would touch the range. */
bool backlog_overlaps(const struct backlog *backlog, uint64_t offset, uint64_t length);
/* Sends every entry to `block`, oldest first. `lost` then covers the changes that could not be
 * sent, apart from those in blocks that will fail every read anyway. */
int backlog_replay(const struct backlog *backlog, struct block *block, struct block_range *lost,
                   struct error *err);

#endif
