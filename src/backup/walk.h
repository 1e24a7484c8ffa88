/* Hands out what has changed in a snapshot, in order and in batches. Any number of threads may
 * share a walk. */
#ifndef JBOD_BACKUP_WALK_H
#define JBOD_BACKUP_WALK_H

#include "delta/source.h"

#include <pthread.h>

enum { BATCH_BYTES = BATCH_BLOCKS * VOLUME_BLOCK };

struct walk_plan {
    struct source *source;
    struct id since; /* None stands for zeros. */
    uint64_t end;
    /* From here on, `since` has only zeros, and the gaps between the changes are given as such. */
    uint64_t gaps_from;
};

struct batch {
    uint64_t number; /* From 0. */
    size_t count;    /* 0 at the end. */
    struct run runs[BATCH_RUNS];
    size_t data_count; /* Those that are not zero, once more, as source_read takes them. */
    struct run data_runs[BATCH_BLOCKS];
    uint64_t data_size;
};

struct walk;

/* Returns NULL without memory. The caller frees it. */
struct walk *walk_new(const struct walk_plan *plan);
int walk_next(struct walk *walk, struct batch *batch, struct error *err);

#endif
