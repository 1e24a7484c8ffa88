/* An image that can only be read or written in order. One thread at a time may use it, and a wait
 * for the other end stops once `*stopping` is set. */
#ifndef JBOD_BACKUP_PIPE_H
#define JBOD_BACKUP_PIPE_H

#include "util/error.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct pipe {
    int fd;
    const char *name;
    const atomic_bool *stopping; /* Optional. */
    bool skips_zeros;            /* It is the end of a regular file. */
};

/* Takes the descriptor over. `name` must outlive the pipe. */
struct pipe pipe_open(int fd, const char *name);
/* Gives fewer bytes than `size` only at the end. */
int pipe_read(struct pipe *pipe, void *bytes, size_t size, size_t *got, struct error *err);
int pipe_write(struct pipe *pipe, const void *bytes, size_t size, struct error *err);
int pipe_write_zeros(struct pipe *pipe, uint64_t length, struct error *err);
/* Makes what was written durable, if it has gone to a disk. */
int pipe_finish(struct pipe *pipe, struct error *err);

#endif
