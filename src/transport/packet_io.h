/* Classic packets on a stream. */
#ifndef JBOD_TRANSPORT_PACKET_IO_H
#define JBOD_TRANSPORT_PACKET_IO_H

#include "transport/stream.h"
#include "wire/packet.h"

/* `block` receives the payload if the packet has one. */
int packet_receive(struct stream *stream, enum framing framing, struct packet *packet,
                   uint8_t block[CLASSIC_BLOCK_SIZE], struct error *err);
/* The same, and fails with EPROTO unless the packet echoes `op`. */
int packet_receive_reply(struct stream *stream, enum framing framing, uint32_t op,
                         struct packet *packet, uint8_t block[CLASSIC_BLOCK_SIZE],
                         struct error *err);
int packet_send(struct stream *stream, enum framing framing, uint32_t op, bool failed,
                const uint8_t *block, struct error *err);

#endif
