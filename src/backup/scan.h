/* Finds the parts of an image that may hold data, in order. Any number of threads may share a scan.
 */
#ifndef JBOD_BACKUP_SCAN_H
#define JBOD_BACKUP_SCAN_H

#include "block/block.h"
#include "wire/layer.h"

#include <pthread.h>

struct scan {
    struct block *image;
    uint64_t at, end; /* Both are at the start of a block. */
    uint64_t data_end;
    pthread_mutex_t lock;
};

void scan_begin(struct scan *scan, struct block *image, uint64_t offset, uint64_t end);
/* Gives the next run of whole blocks: a hole, as zero, or at most `most` bytes of data. Its length
 * is 0 at the end. */
int scan_next(struct scan *scan, uint64_t most, struct run *run, struct error *err);

/* Reads zeros past the end of an image whose last block is not whole. */
int image_read(struct block *image, uint64_t offset, uint64_t length, uint8_t *bytes,
               struct error *err);
/* The blocks at the start of `bytes` that are all zeros, or that all are not, as a run from
 * `offset`. */
struct run leading_run(const uint8_t *bytes, uint64_t offset, uint64_t length);

#endif
