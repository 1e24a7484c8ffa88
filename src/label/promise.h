/* A voter's promise: the highest term that a starting writer has announced to it.
 *
 * A writer can die after it has labelled one voter of three. If the next writer, on the other two,
 * took the same term, nothing could tell later whose label counts. So a writer first has a majority
 * store its term, and the next one meets at least one of them. There are two slots, written in
 * turn, so that a torn write cannot take the earlier promise with it. */
#ifndef JBOD_LABEL_PROMISE_H
#define JBOD_LABEL_PROMISE_H

#include "block/block.h"

struct promise {
    uint64_t term;      /* 0 if there is none. */
    unsigned free_slot; /* The one that does not hold it. */
};

/* Gives both slots their space, so that a volume can start on a full disk. */
int promise_format(struct block *disk, struct error *err);
/* A damaged slot counts as empty. */
int promise_read(struct block *disk, struct promise *promise, struct error *err);
/* Durably raises `promise`, which must come from promise_read, to `term`. */
int promise_raise(struct block *disk, struct promise *promise, uint64_t term, struct error *err);

#endif
