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
/* Reports a read that missed, or that used something fetched ahead. */
void readahead_notice(struct readahead *readahead, uint64_t offset, uint64_t length);
void readahead_stop(struct readahead *readahead);

#endif
