/* Changes that a server has acknowledged and no flush has covered, kept so that they can be sent
 * again if it restarts. Past its budget it keeps only the fact that it is incomplete.
 * The caller provides the locking. */
#ifndef JBOD_REMOTE_BACKLOG_H
#define JBOD_REMOTE_BACKLOG_H

#include "block/block.h"
#include "util/list.h"

struct backlog {
    struct list entries; /* Oldest first. */
    uint64_t budget, used;
    uint64_t newest;     /* Changes are numbered from 1. */
    uint64_t flushed;    /* Up to this one they are durable. */
    uint64_t forgotten;  /* The newest that is not among the entries. */
    bool overflowed;     /* Copying more is pointless until a flush starts. */
    uint64_t start, end; /* The span of all unflushed changes. */
};

void backlog_init(struct backlog *backlog, uint64_t budget);
void backlog_add(struct backlog *backlog, const struct block_request *change);
/* Call before a flush, and pass the result to backlog_flushed if it succeeds. */
uint64_t backlog_mark(struct backlog *backlog);
void backlog_flushed(struct backlog *backlog, uint64_t mark);

/* Whether a replay would touch the range. */
bool backlog_overlaps(const struct backlog *backlog, uint64_t offset, uint64_t length);
bool backlog_is_complete(const struct backlog *backlog);
int backlog_replay(const struct backlog *backlog, struct block *block, struct error *err);

#endif
