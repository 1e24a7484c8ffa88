/* The old blocks of one snapshot, in two files that have no names, so no crash leaves them behind.
 *
 *   map   | live | live | 8192 | zero | 0    | 4096 | live | lost | ...    sparse; an entry a block
 *                          |             |      |
 *   data               | block 4 | block 5 | block 2 |                     in order of arrival
 *
 * Nothing is kept in memory, and the size of the device is not limited by that of a file.
 * `first` and `count` are in blocks. Callers never save one block from two threads at once. */
#ifndef JBOD_SNAPSHOT_SAVED_H
#define JBOD_SNAPSHOT_SAVED_H

#include "block/block.h"

#include <pthread.h>
#include <stdatomic.h>

enum { SAVED_BLOCK = SUM_BLOCK };

enum saved_state {
    SAVED_LIVE, /* Unchanged, so the device still has it. */
    SAVED_ZERO,
    SAVED_LOST, /* It could not be read. */
    SAVED_DATA,
};

struct saved_run {
    enum saved_state state;
    uint64_t count;
    uint64_t position; /* Of the first block in the data file, in bytes. */
};

struct saved {
    const char *dir;
    int map, data;
    _Atomic uint64_t data_size;
    pthread_mutex_t checking;
    int write_error;
};

int saved_open(struct saved *saved, const char *dir, struct error *err);
/* Gives the space back. Requests that are in progress or follow have arbitrary results. */
void saved_discard(struct saved *saved);
void saved_close(struct saved *saved);

/* Describes from 1 to `count` blocks, from `first` on, that are in one state and saved in a row. */
int saved_find(struct saved *saved, uint64_t first, uint64_t count, struct saved_run *run,
               struct error *err);
int saved_read(struct saved *saved, uint64_t position, uint64_t length, void *bytes,
               struct error *err);
/* `bytes` is used only for SAVED_DATA. */
int saved_put(struct saved *saved, uint64_t first, uint64_t count, enum saved_state state,
              const void *bytes, struct error *err);
/* Whether it holds space in a filesystem that has no room for `length` more bytes. */
bool saved_uses_scarce_space(struct saved *saved, uint64_t length);
/* Fails if the kernel has dropped something that it had accepted, so what was read may be wrong. */
int saved_check(struct saved *saved, struct error *err);

#endif
