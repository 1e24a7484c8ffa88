/* Classic packets: a header in one of two framings, then possibly one block. */
#ifndef JBOD_WIRE_PACKET_H
#define JBOD_WIRE_PACKET_H

#include "wire/dialect.h"

enum { PACKET_MAX_HEADER = 8, PACKET_MAX_SIZE = PACKET_MAX_HEADER + CLASSIC_BLOCK_SIZE };

struct packet {
    uint32_t op;
    bool failed, has_block;
};

/* An unknown command in every published dialect. len8 reads it as one packet, and info5 as one
 * packet and the start of another, which FRAMING_PROBE_TAIL completes. */
extern const uint8_t FRAMING_PROBE[8], FRAMING_PROBE_TAIL[2];
/* The op that a server of this framing sees first in FRAMING_PROBE. */
uint32_t framing_probe_op(enum framing framing);

size_t packet_header_size(enum framing framing);
/* Writes the header and, unless it is NULL, the block. Returns the size. */
size_t packet_encode(enum framing framing, uint32_t op, bool failed, const uint8_t *block,
                     uint8_t *out);
int packet_decode_header(enum framing framing, const uint8_t *header, struct packet *packet,
                         struct error *err);

#endif
