/* The server's classic state machine, against a model written from the specification. */
#include "raw_client.h"
#include "support.h"
#include "wire/packet.h"
#include "wire/signature.h"

SUITE(protocol);

static struct raw_client raw;
static struct {
    bool mounted, permitted;
    unsigned disk, block;
    uint8_t data[CLASSIC_DISKS][CLASSIC_DISK_BLOCKS][CLASSIC_BLOCK_SIZE];
} model;

static bool model_accepts(enum command command)
{
    bool info5 = raw.dialect.framing == FRAMING_INFO5;
    bool can_transfer = model.mounted && model.block < CLASSIC_DISK_BLOCKS;
    const bool accepted[COMMAND_UNKNOWN + 1] = {
        [COMMAND_MOUNT] = !model.mounted,
        [COMMAND_UNMOUNT] = model.mounted,
        [COMMAND_SEEK_TO_DISK] = model.mounted,
        [COMMAND_SEEK_TO_BLOCK] = model.mounted,
        [COMMAND_READ_BLOCK] = can_transfer,
        [COMMAND_WRITE_PERMISSION] = info5 && !model.permitted,
        [COMMAND_REVOKE_WRITE_PERMISSION] = model.permitted,
        [COMMAND_WRITE_BLOCK] = can_transfer && (model.permitted || !info5),
        [COMMAND_SIGN_BLOCK] = true,
    };
    return accepted[command];
}

static void check_signature(unsigned disk, unsigned block)
{
    struct signature signature;
    uint8_t text[CLASSIC_BLOCK_SIZE];
    SUCCEEDS(signature_of(model.data[disk][block], &signature, &err));
    signature_format(&signature, disk, block, text);
    SAME_TEXT((char *)raw.block, (char *)text);
}

static void step(enum command command, unsigned disk, unsigned block)
{
    random_fill(raw.block, sizeof raw.block);
    bool accepted = model_accepts(command);
    CHECK(raw_command(&raw, command, disk, block) == accepted);
    if (!accepted)
        return;
    switch (command) {
    case COMMAND_MOUNT:
        memset(model.data, 0, sizeof model.data);
        model.disk = model.block = 0;
        model.mounted = true;
        break;
    case COMMAND_UNMOUNT:
        model.mounted = false;
        break;
    case COMMAND_SEEK_TO_DISK:
        model.disk = disk;
        model.block = 0;
        break;
    case COMMAND_SEEK_TO_BLOCK:
        model.block = block;
        break;
    case COMMAND_READ_BLOCK:
        SAME_BYTES(raw.block, model.data[model.disk][model.block++], sizeof raw.block);
        break;
    case COMMAND_WRITE_BLOCK:
        memcpy(model.data[model.disk][model.block++], raw.block, sizeof raw.block);
        break;
    case COMMAND_SIGN_BLOCK:
        check_signature(disk, block);
        break;
    default:
        model.permitted = command == COMMAND_WRITE_PERMISSION;
    }
}

Test(protocol, random_commands_and_reconnections_match_the_model)
{
    for (size_t i = 0; i < PUBLISHED_DIALECTS; i++) {
        memset(&model, 0, sizeof model);
        raw_start(&raw, dialect_named(DIALECT_NAMES[i]), i % 2);
        for (int n = 0; n < 800; n++) {
            enum command command = (enum command)random_below(COMMAND_UNKNOWN + 1);
            if (command == COMMAND_UNMOUNT && random_below(10))
                command = COMMAND_READ_BLOCK; /* Lets data build up between mounts. */
            /* Few blocks, either side of a disk's end, so that reads meet earlier writes. */
            step(command, 15 * random_below(2), (254 + random_below(3)) % 256);
            if (random_below(100) == 0) {
                raw_disconnect(&raw);
                raw_connect(&raw);
            }
        }
        raw_stop(&raw);
    }
}

Test(protocol, a_malformed_or_cut_packet_ends_only_its_connection)
{
    uint8_t packet[PACKET_MAX_SIZE];
    raw_start(&raw, DEFAULT_DIALECT, false);
    step(COMMAND_MOUNT, 0, 0);
    SUCCEEDS(stream_write(&raw.stream, "\0\x09\0\0\x40\0\0\0", 8, NULL, 0, &err));
    CHECK(stream_read(&raw.stream, packet, 1, &err) == EPIPE);
    raw_disconnect(&raw);

    raw_connect(&raw);
    random_fill(raw.block, sizeof raw.block);
    packet_encode(FRAMING_LEN8, op_encode(&raw.dialect, COMMAND_WRITE_BLOCK, 0, 0), false,
                  raw.block, packet);
    SUCCEEDS(stream_write(&raw.stream, packet, sizeof packet - 1, NULL, 0, &err));
    raw_disconnect(&raw);

    raw_connect(&raw);
    step(COMMAND_READ_BLOCK, 0, 0);
    step(COMMAND_SIGN_BLOCK, 0, 0);
    raw_stop(&raw);
}
