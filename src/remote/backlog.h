/* Changes that a server has acknowledged and no flush has covered, kept so that they can be sent
 * again if it restarts. Of a change that is not kept, only its span is. The caller locks. */
#ifndef JBOD_REMOTE_BACKLOG_H
#define JBOD_REMOTE_BACKLOG_H

#include "block/block.h"
#include "remote/ring.h"
#include "util/list.h"

struct backlog {
    struct list entries; /* Oldest first. */
    uint64_t used;       /* Their memory. */
    uint64_t newest;     /* Changes are numbered from 1. */
    uint64_t flushed;    /* Up to this one they are durable. */
    uint64_t forgotten;  /* The newest that is not among the entries. */
    uint64_t start, end; /* The span of all unflushed changes. */
    struct ring memory;
};

struct backlog_entry;

/* The memory that keeping it takes. */
uint64_t backlog_cost(const struct block_request *change);

void backlog_init(struct backlog *backlog);
/* It must be empty. */
void backlog_free(struct backlog *backlog);

/* `room` is the most that is to be kept at once. Returns NULL without memory. */
struct backlog_entry *backlog_prepare(struct backlog *backlog, const struct block_request *change,
                                      uint64_t room);
/* Copies the change into its entry, and needs no lock. */
void backlog_fill(struct backlog_entry *entry, const struct block_request *change);
/* For an entry that is not to be added after all. */
void backlog_abandon(struct backlog *backlog, struct backlog_entry *entry);
/* `entry` is the change's copy, or NULL. */
void backlog_add(struct backlog *backlog, const struct block_request *change,
                 struct backlog_entry *entry);
/* `up_to` is what `newest` was before a flush that has succeeded. */
void backlog_flushed(struct backlog *backlog, uint64_t up_to);

/* Whether a replay would touch the range. */
bool backlog_overlaps(const struct backlog *backlog, uint64_t offset, uint64_t length);
/* `lost` covers the changes that did not arrive, unless reading them fails for good anyway. */
int backlog_replay(const struct backlog *backlog, struct block *block, struct block_range *lost,
                   struct error *err);

#endif
