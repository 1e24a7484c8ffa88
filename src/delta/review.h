/* Reads a snapshot that a server already has, and mends its damaged blocks from the source.
 *
 * A new copy shares the layers that a relative of its volume has left on that server. No scrub has
 * read the blocks there that the relative hides, and the good copy may be about to be erased. */
#ifndef JBOD_DELTA_REVIEW_H
#define JBOD_DELTA_REVIEW_H

#include "delta/port.h"
#include "delta/source.h"

struct review {
    struct source *source;
    struct port *target;
    struct id base;  /* The blocks that the snapshot has from this one are left out. */
    uint64_t offset; /* What lies before it is done. The review ends at MAX_VOLUME_SIZE. */

    /* The rest starts as zeros. */
    size_t next;
    struct changes changes;
};

/* Goes through one batch. A block that the source lacks too stays damaged. */
int review_step(struct review *review, struct error *err);

#endif
