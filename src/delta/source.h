/* One snapshot, on the copies that can supply it. Any thread may ask at any time. A copy that fails
 * is passed over for the next. */
#ifndef JBOD_DELTA_SOURCE_H
#define JBOD_DELTA_SOURCE_H

#include "block/inspection.h"
#include "wire/layer.h"

#include <stdatomic.h>

struct port;

enum { MAX_PORTS = 8 };

struct source {
    struct id layer;
    unsigned flags; /* Of each request, such as LAYER_OF_HEAD or LAYER_VERIFY. */
    size_t count;
    struct port *ports[MAX_PORTS];
    int64_t reconnect_ms;        /* How long a request waits while no copy answers. */
    const atomic_bool *stopping; /* Optional: ends that wait. */
    atomic_uint turn;
};

struct changes {
    uint64_t reached; /* The list is complete up to here. It may be short of the end, or empty. */
    size_t count;
    struct run runs[MAX_RUNS];
};

/* Lists where the snapshot may differ from `since`, from `offset` towards `end`, and reads no data.
 * `since` is any other snapshot of the volume, or none, which stands for zeros. Past its size a
 * snapshot counts as zeros. To go on, ask again from `changes->reached`. */
int source_list_changes(struct source *source, const struct id *since, uint64_t offset,
                        uint64_t end, struct changes *changes, struct error *err);

/* Reads up to BATCH_BLOCKS blocks in one round trip. The runs are in order, none is marked zero,
 * and their bytes lie end to end in `data`. EBADMSG names a block that no copy can supply. */
int source_read(struct source *source, const struct run *runs, size_t count, void *data,
                struct error *err);

/* The same, with each block's sum. A block that no copy can supply is no failure: its sum says so.
 * Without `data`, this gives the sums that are stored. */
int source_fetch(struct source *source, const struct run *runs, size_t count,
                 struct block_sum *sums, void *data, struct error *err);

/* Takes the next batch off the front of a list, from run `*next` on. Zero runs count as data if
 * `keeps_zeros` is false. Returns how many runs it has put in `batch`. */
size_t changes_take_batch(struct changes *changes, size_t *next, bool keeps_zeros,
                          struct run batch[BATCH_RUNS]);

#endif
