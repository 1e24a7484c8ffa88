#include "link/detect.h"

#include "transport/packet_io.h"
#include "util/numbers.h"
#include "wire/signature.h"

enum { POSITIONS = OP_BITS - COMMAND_BITS + 1, LAST_BLOCK = CLASSIC_BLOCKS - 1, REFUSED = -1 };

static const unsigned PUBLISHED_POSITIONS[][2] = {
    [FRAMING_LEN8] = {14, 26}, [FRAMING_INFO5] = {0, 12}};

/* SIGN_BLOCK at `position`, with every other bit set. */
static uint32_t sign_op(enum framing framing, unsigned position)
{
    uint32_t zeros = ~command_code(framing, COMMAND_SIGN_BLOCK) & ((1U << COMMAND_BITS) - 1);
    return ~(zeros << position);
}

/* Whether the op is an unknown command at every other position that is still possible. */
static bool is_safe(enum framing framing, unsigned position, uint32_t possible)
{
    for (unsigned other = 0; other < POSITIONS; other++)
        if (other != position && possible >> other & 1 &&
            command_in_op(framing, other, sign_op(framing, position)) != COMMAND_UNKNOWN)
            return false;
    return true;
}

/* Published positions come first. The lowest possible one is always safe. */
static unsigned next_position(enum framing framing, uint32_t possible)
{
    for (size_t i = 0; i < COUNT_OF(*PUBLISHED_POSITIONS); i++) {
        unsigned position = PUBLISHED_POSITIONS[framing][i];
        if (possible >> position & 1 && is_safe(framing, position, possible))
            return position;
    }
    return (unsigned)__builtin_ctz(possible);
}

/* `*signed_block` becomes disk * 256 + block, or REFUSED. */
static int receive_signature(struct stream *stream, enum framing framing, uint32_t op,
                             int *signed_block, struct error *err)
{
    struct packet reply;
    uint8_t text[CLASSIC_BLOCK_SIZE];
    struct signature signature;
    unsigned index;
    *signed_block = REFUSED;
    int rc = packet_receive_reply(stream, framing, op, &reply, text, err);
    if (rc || reply.failed)
        return rc;
    if (!reply.has_block || !signature_parse(text, &index, &signature))
        return FAIL(err, EPROTO, "it answered SIGN_BLOCK without a signature");
    *signed_block = (int)index;
    return 0;
}

static int find_command(struct stream *stream, struct dialect *dialect, struct error *err)
{
    for (uint32_t possible = (1U << POSITIONS) - 1; possible;) {
        dialect->command_shift = next_position(dialect->framing, possible);
        uint32_t op = sign_op(dialect->framing, dialect->command_shift);
        int signed_block;
        int rc = packet_send(stream, dialect->framing, op, false, NULL, err);
        if (rc || (rc = receive_signature(stream, dialect->framing, op, &signed_block, err)))
            return rc;
        if (signed_block != REFUSED)
            return 0;
        possible &= ~(1U << dialect->command_shift);
    }
    return FAIL(err, EPROTO, "it knows SIGN_BLOCK at no position");
}

/* Clears each bit outside the command in turn, and sees which bit of the address follows. */
static int find_fields(struct stream *stream, struct dialect *dialect, struct error *err)
{
    enum { BITS = OP_BITS - COMMAND_BITS };
    uint32_t ops[BITS];
    int signed_blocks[BITS];
    uint8_t packets[BITS * PACKET_MAX_HEADER];
    size_t size = 0;
    for (unsigned i = 0; i < BITS; i++) {
        unsigned bit = i < dialect->command_shift ? i : i + COMMAND_BITS;
        ops[i] = sign_op(dialect->framing, dialect->command_shift) & ~(1U << bit);
        size += packet_encode(dialect->framing, ops[i], false, NULL, packets + size);
    }
    int rc = stream_write(stream, packets, size, NULL, 0, err);
    dialect->disk_shift = dialect->block_shift = OP_BITS;
    for (unsigned i = 0; i < BITS; i++) {
        if (rc ||
            (rc = receive_signature(stream, dialect->framing, ops[i], signed_blocks + i, err)))
            return rc;
        unsigned bit = i < dialect->command_shift ? i : i + COMMAND_BITS;
        if (signed_blocks[i] == LAST_BLOCK - 1)
            dialect->block_shift = bit;
        if (signed_blocks[i] == LAST_BLOCK - CLASSIC_DISK_BLOCKS)
            dialect->disk_shift = bit;
    }
    bool consistent = dialect_is_valid(dialect);
    for (unsigned i = 0; consistent && i < BITS; i++) {
        struct operation named = op_decode(dialect, ops[i]);
        consistent = signed_blocks[i] == (int)(named.disk * CLASSIC_DISK_BLOCKS + named.block);
    }
    return consistent ? 0 : FAIL(err, EPROTO, "its signatures fit no dialect");
}

int detect_dialect(struct stream *stream, struct dialect *dialect, struct error *err)
{
    int rc = find_command(stream, dialect, err);
    return rc ? rc : find_fields(stream, dialect, err);
}
