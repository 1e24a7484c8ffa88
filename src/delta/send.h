/* Gives servers a snapshot that they lack, as the changes from one that they have. Catching up,
 * rebuilding and copying to another pool all use it.
 *
 *     delta_begin --> delta_step, until it is done --> delta_commit
 *
 * A target that starts from the common snapshot gets all the changes. One that starts from
 * something else, such as an interrupted try, has its sums compared with the source's wherever
 * either may differ from that snapshot, and gets only the blocks that do. */
#ifndef JBOD_DELTA_SEND_H
#define JBOD_DELTA_SEND_H

#include "delta/port.h"
#include "delta/source.h"
#include "delta/throttle.h"

#include <pthread.h>

struct delta_target {
    struct port *port;
    enum beginning beginning;
    atomic_bool has_failed;
    struct error failure;
};

struct delta {
    struct source *source;
    struct id base;     /* The common snapshot, or none. */
    unsigned flags;     /* LAYER_ON_HEAD and LAYER_SHARED. */
    bool passes_losses; /* A block that no copy can supply arrives as lost, and is no failure. */
    struct throttle throttle;
    size_t count;
    struct delta_target targets[MAX_PORTS];

    /* The rest starts as zeros. */
    _Atomic uint64_t sent, position; /* Bytes of data; an offset that shows the progress. */
    pthread_mutex_t lock;            /* Guards the rest. */
    size_t pass;                     /* 0 for the source's list, and then each target's. */
    size_t next;
    struct changes changes;
};

/* A target that fails is left out from then on. These fail if the source does, or every target. */
int delta_begin(struct delta *delta, struct error *err);
/* Sends one batch. Several threads may take steps at once. */
int delta_step(struct delta *delta, bool *is_done, struct error *err);
/* On return the snapshot is whole and durable on the targets that have not failed. */
int delta_commit(struct delta *delta, struct error *err);

#endif
