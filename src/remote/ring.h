/* Memory for the backlog's entries. A malloc for each would cost a stream of writes many page
 * faults. Entries are freed in roughly the order that they were made, so one area is reused as a
 * ring. The caller does the locking. */
#ifndef JBOD_REMOTE_RING_H
#define JBOD_REMOTE_RING_H

#include <stddef.h>
#include <stdint.h>

enum { RING_OVERHEAD = 32 }; /* The most that a piece takes beyond its size. */

struct ring {
    uint8_t *memory;
    size_t size;
    size_t oldest, next; /* Offsets of pieces. */
    size_t wrap;         /* Where the pieces end before they go on from 0, or 0. */
    size_t count;
};

/* An empty ring takes on the size `capacity`. What does not fit comes from malloc. */
void *ring_take(struct ring *ring, size_t size, size_t capacity);
void ring_give_back(struct ring *ring, void *bytes);
/* Every piece must have been given back. */
void ring_free(struct ring *ring);

#endif
