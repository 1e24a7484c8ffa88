#include "transport/packet_io.h"

#include <inttypes.h>

static int receive(struct stream *stream, enum framing framing, const uint32_t *expected_op,
                   struct packet *packet, uint8_t *block, struct error *err)
{
    uint8_t header[PACKET_MAX_HEADER];
    int rc = stream_read(stream, header, packet_header_size(framing), err);
    if (!rc)
        rc = packet_decode_header(framing, header, packet, err);
    if (rc)
        return rc;
    if (expected_op && packet->op != *expected_op)
        return FAIL(err, EPROTO, "it answered op 0x%08" PRIx32 " with op 0x%08" PRIx32,
                    *expected_op, packet->op);
    return packet->has_block ? stream_read(stream, block, CLASSIC_BLOCK_SIZE, err) : 0;
}

int packet_receive(struct stream *stream, enum framing framing, struct packet *packet,
                   uint8_t block[CLASSIC_BLOCK_SIZE], struct error *err)
{
    return receive(stream, framing, NULL, packet, block, err);
}

int packet_receive_reply(struct stream *stream, enum framing framing, uint32_t op,
                         struct packet *packet, uint8_t block[CLASSIC_BLOCK_SIZE],
                         struct error *err)
{
    return receive(stream, framing, &op, packet, block, err);
}

int packet_send(struct stream *stream, enum framing framing, uint32_t op, bool failed,
                const uint8_t *block, struct error *err)
{
    uint8_t bytes[PACKET_MAX_SIZE];
    return stream_write(stream, bytes, packet_encode(framing, op, failed, block, bytes), NULL, 0,
                        err);
}
