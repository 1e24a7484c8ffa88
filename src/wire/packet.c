#include "wire/packet.h"

#include "util/bytes.h"

enum { INFO_FAILED = 1, INFO_BLOCK = 2, RESULT_FAILED = 0xffff };

const uint8_t FRAMING_PROBE[8] = {0x00, 0x08, 0xff, 0xff, 0x00, 0xff, 0xff, 0xff};
const uint8_t FRAMING_PROBE_TAIL[2] = {0xff, 0x00};

uint32_t framing_probe_op(enum framing framing)
{
    const uint8_t *at = FRAMING_PROBE + (framing == FRAMING_LEN8 ? 2 : 0);
    return (uint32_t)get_number(&at, 4);
}

size_t packet_header_size(enum framing framing)
{
    return framing == FRAMING_LEN8 ? 8 : 5;
}

size_t packet_encode(enum framing framing, uint32_t op, bool failed, const uint8_t *block,
                     uint8_t *out)
{
    uint8_t *at = out;
    if (framing == FRAMING_LEN8) {
        put_number(&at, 2, block ? PACKET_MAX_SIZE : PACKET_MAX_HEADER);
        put_number(&at, 4, op);
        put_number(&at, 2, failed ? RESULT_FAILED : 0);
    } else {
        put_number(&at, 4, op);
        put_number(&at, 1, (failed ? INFO_FAILED : 0) | (block ? INFO_BLOCK : 0));
    }
    if (block)
        put_bytes(&at, CLASSIC_BLOCK_SIZE, block);
    return (size_t)(at - out);
}

int packet_decode_header(enum framing framing, const uint8_t *header, struct packet *packet,
                         struct error *err)
{
    if (framing == FRAMING_INFO5) {
        packet->op = (uint32_t)get_number(&header, 4);
        packet->failed = *header & INFO_FAILED;
        packet->has_block = *header & INFO_BLOCK;
        return 0;
    }
    unsigned length = (unsigned)get_number(&header, 2);
    packet->op = (uint32_t)get_number(&header, 4);
    packet->failed = get_number(&header, 2) != 0;
    packet->has_block = length == PACKET_MAX_SIZE;
    if (length != PACKET_MAX_HEADER && !packet->has_block)
        return FAIL(err, EPROTO, "a packet has length %u, not 8 or 264", length);
    return 0;
}
