/* Where an import comes from. Any number of threads may take its pieces. */
#ifndef JBOD_BACKUP_ORIGIN_H
#define JBOD_BACKUP_ORIGIN_H

#include "backup/backup.h"
#include "backup/crew.h"
#include "backup/pipe.h"
#include "backup/scan.h"

enum { LARGEST_PIECE = 3 * MIB };

struct origin {
    const char *name;
    struct block *image; /* NULL for a pipe. */
    struct scan scan;
    struct pipe pipe;
    pthread_mutex_t pipe_lock;
    uint64_t piped; /* The bytes of the pipe that have been handed out. */
    bool has_ended;
    _Atomic uint64_t size; /* For a pipe, what has come so far. */
    size_t piece_size;
    uint8_t start[VOLUME_BLOCK];
};

/* Refuses one that is empty or not raw. Close it even if this fails. */
int origin_open(const struct census *census, const struct import_order *order,
                struct origin *origin, struct error *err);
/* Gives the next run of whole blocks: a hole, as zero, or up to `piece_size` bytes, which it reads
 * into `buffer`. The length is 0 at the end. */
int origin_take(struct origin *origin, struct crew *crew, uint8_t *buffer, struct run *run,
                struct error *err);
void origin_close(struct origin *origin);

#endif
