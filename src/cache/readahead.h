/* Notices sequential readers and fetches ahead of them on its own threads. */
#ifndef JBOD_CACHE_READAHEAD_H
#define JBOD_CACHE_READAHEAD_H

#include "util/error.h"

#include <stdint.h>

struct readahead;

/* `fetch` gets ranges within `*size`, at most `window` ahead of a reader. */
int readahead_start(const _Atomic uint64_t *size, uint64_t window,
                    void (*fetch)(void *context, uint64_t offset, uint64_t length), void *context,
                    struct readahead **readahead, struct error *err);
/* Reports a read. `awaited` is the size of all reads under way that missed or use something
 * fetched ahead, or 0 if this is none of them. A stream that asks for as much at once as the
 * threads would gets no help; for such a one this returns how much it has missed, and otherwise 0.
 */
uint64_t readahead_notice(struct readahead *readahead, uint64_t offset, uint64_t length,
                          uint64_t awaited);
void readahead_stop(struct readahead *readahead);

#endif
