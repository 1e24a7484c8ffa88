/* Internal to src/classic: the JBOD in this process. It gets the commands that a link would send to
 * a server, so costs are the same on both. */
#ifndef JBOD_CLASSIC_LOCAL_H
#define JBOD_CLASSIC_LOCAL_H

#include "block/block.h"
#include "wire/dialect.h"

void local_start(enum framing framing);
/* Fails with EIO and no message if the command is refused. */
int local_execute(const struct operation *operation, uint8_t *block, struct error *err);
/* Reads, writes and flushes. */
int local_submit(const struct block_request *request, struct error *err);
/* The disk * 256 + block that the next transfer reaches, or -1 if unknown. */
int local_position(void);
uint64_t local_cost(void);

#endif
