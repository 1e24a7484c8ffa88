/* Sends classic commands in batches, and follows the server's position and the cost. */
#ifndef JBOD_LINK_PIPELINE_H
#define JBOD_LINK_PIPELINE_H

#include "link/link.h"
#include "wire/packet.h"

/* A batch is the writes of one disk or the reads of several, with their seeks. */
enum {
    PIPELINE_READ_DISKS = 4,
    PIPELINE_DEPTH = PIPELINE_READ_DISKS * (CLASSIC_DISK_BLOCKS + 2),
    PIPELINE_BYTES = (CLASSIC_DISK_BLOCKS + 2) * PACKET_MAX_SIZE,
    POSITION_UNKNOWN = -1,
};

struct queued_command {
    uint32_t op;
    uint8_t *reply_block; /* Optional. */
};

/* One thread at a time. */
struct pipeline {
    struct link *link;
    struct stream *stream;
    int disk, block;
    bool in_doubt; /* Replies may be outstanding. */
    uint64_t cost;
    size_t count, size;
    struct queued_command commands[PIPELINE_DEPTH];
    uint8_t packets[PIPELINE_BYTES];
};

void pipeline_add_op(struct pipeline *pipeline, uint32_t op, const uint8_t *request_block,
                     uint8_t *reply_block);
/* Every command names its block, `index`, although transfers ignore it: the echo then shows a
 * reply that belongs to another request. */
void pipeline_add(struct pipeline *pipeline, enum command command, unsigned index,
                  const uint8_t *request_block, uint8_t *reply_block);
/* Adds only the seeks that are needed to reach block `index`. */
void pipeline_add_seeks(struct pipeline *pipeline, unsigned index);

int pipeline_send(struct pipeline *pipeline, struct error *err);
/* Fails with EIO if the server failed any command; other errors have broken the link. */
int pipeline_receive(struct pipeline *pipeline, struct error *err);
int pipeline_run(struct pipeline *pipeline, struct error *err);

#endif
