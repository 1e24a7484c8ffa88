#include "wire/hint.h"

#include "util/numbers.h"
#include "wire/packet.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>

enum { CLEAR_LEAD = 3 /* In oddities. */, MAX_OPS_IN_DOUBT = 256, MAX_OPS = 4096 };

static const struct dialect KNOWN[KNOWN_DIALECTS] = {
    {FRAMING_LEN8, 14, 28, 20}, {FRAMING_LEN8, 26, 22, 0}, {FRAMING_LEN8, 12, 8, 0},
    {FRAMING_LEN8, 12, 0, 4},   {FRAMING_INFO5, 0, 6, 10}, {FRAMING_INFO5, 12, 8, 0},
    {FRAMING_INFO5, 12, 0, 4},
};

void hint_init(struct hint *hint, const struct dialect *own)
{
    *hint = (struct hint){.own.dialect = *own};
    for (size_t i = 0; i < KNOWN_DIALECTS; i++)
        hint->others[i] =
            (struct reading){.dialect = KNOWN[i], .ruled_out = dialect_equal(&KNOWN[i], own)};
}

void hint_keep_framing(struct hint *hint, enum framing framing)
{
    for (size_t i = 0; i < KNOWN_DIALECTS; i++)
        hint->others[i].ruled_out |= KNOWN[i].framing != framing;
}

/* Clients either leave the fields that a command ignores at 0, or fill in where they are going. */
static bool is_odd(struct reading *reading, const struct operation *operation, bool has_block)
{
    bool names_another_disk = operation->disk && operation->disk != reading->disk;
    unsigned announced = reading->announced_block;
    reading->announced_block = 0;
    switch (operation->command) {
    case COMMAND_SEEK_TO_DISK:
        reading->disk = operation->disk;
        reading->announced_block = operation->block;
        reading->first_block = reading->block = 0;
        return false;
    case COMMAND_SEEK_TO_BLOCK:
        reading->first_block = reading->block = operation->block;
        return names_another_disk || (announced && announced != operation->block);
    case COMMAND_READ_BLOCK:
    case COMMAND_WRITE_BLOCK:
        reading->block++;
        return names_another_disk ||
               (operation->block && operation->block != reading->first_block &&
                operation->block != reading->block - 1);
    case COMMAND_WRITE_PERMISSION:
    case COMMAND_REVOKE_WRITE_PERMISSION:
        return has_block || operation->disk || operation->block;
    default:
        return false;
    }
}

static void read_op(struct reading *reading, uint32_t op, bool has_block)
{
    if (reading->ruled_out)
        return;
    struct operation operation = op_decode(&reading->dialect, op);
    enum command command = operation.command;
    reading->ruled_out =
        command == COMMAND_UNKNOWN ||
        op != op_encode(&reading->dialect, command, operation.disk, operation.block) ||
        (command <= COMMAND_UNMOUNT && (operation.disk || operation.block)) ||
        (command == COMMAND_WRITE_BLOCK && !has_block);
    reading->oddities += is_odd(reading, &operation, has_block);
}

/* Those that explain the ops better than the own dialect, and within `margin` of the best. */
static unsigned leaders(const struct hint *hint, unsigned margin)
{
    unsigned least = UINT_MAX, set = 0;
    for (size_t i = 0; i < KNOWN_DIALECTS; i++)
        if (!hint->others[i].ruled_out && hint->others[i].oddities < least)
            least = hint->others[i].oddities;
    if (!hint->own.ruled_out && (least > 0 || hint->own.oddities < CLEAR_LEAD))
        return 0;
    for (size_t i = 0; i < KNOWN_DIALECTS; i++)
        if (!hint->others[i].ruled_out && hint->others[i].oddities - least <= margin)
            set |= 1U << i;
    return set;
}

unsigned hint_finish(struct hint *hint)
{
    unsigned set = hint->is_over ? 0 : leaders(hint, 0);
    hint->is_over = true;
    return set;
}

unsigned hint_observe(struct hint *hint, uint32_t op, bool has_block)
{
    if (hint->is_over || op == 0) /* MOUNT, in every dialect. */
        return 0;
    read_op(&hint->own, op, has_block);
    bool any_left = false;
    for (size_t i = 0; i < KNOWN_DIALECTS; i++) {
        read_op(&hint->others[i], op, has_block);
        any_left |= !hint->others[i].ruled_out;
    }
    unsigned set = leaders(hint, CLEAR_LEAD - 1);
    hint->ops_in_doubt += set != 0;
    bool is_settled = !any_left || (is_power_of_two(set) && hint->ops_in_doubt > 1) ||
                      hint->ops_in_doubt == MAX_OPS_IN_DOUBT || ++hint->ops == MAX_OPS;
    return is_settled ? hint_finish(hint) : 0;
}

static bool decode_first(enum framing framing, const uint8_t *bytes, size_t size,
                         struct packet *packet)
{
    struct error ignored;
    return size >= packet_header_size(framing) &&
           !packet_decode_header(framing, bytes, packet, &ignored);
}

unsigned hint_check_framing(struct hint *hint, const uint8_t *bytes, size_t size)
{
    struct packet packet;
    bool is_len8 = decode_first(FRAMING_LEN8, bytes, size, &packet);
    /* Every len8 packet starts with 00 08 or 01 08, whether or not its header is complete. */
    bool starts_as_len8 = size >= 2 && bytes[0] <= 1 && bytes[1] == 8;
    struct hint trial;
    hint_init(&trial, &hint->own.dialect);
    if (hint->own.dialect.framing == FRAMING_LEN8) {
        if (starts_as_len8 || !decode_first(FRAMING_INFO5, bytes, size, &packet))
            return 0;
        hint_keep_framing(&trial, FRAMING_INFO5);
    } else {
        struct packet own;
        if (decode_first(FRAMING_INFO5, bytes, size, &own))
            read_op(&trial.own, own.op, own.has_block);
        else
            trial.own.ruled_out = true;
        if (!is_len8 || !trial.own.ruled_out)
            return 0;
        hint_keep_framing(&trial, FRAMING_LEN8);
    }
    trial.own.ruled_out = true;
    for (size_t i = 0; i < KNOWN_DIALECTS; i++)
        read_op(&trial.others[i], packet.op, packet.has_block);
    unsigned set = leaders(&trial, 0);
    hint->is_over |= set != 0;
    return set;
}

struct hint_names hint_format(unsigned dialects)
{
    struct hint_names names = {""};
    for (size_t i = 0; i < KNOWN_DIALECTS; i++) {
        size_t used = strlen(names.text);
        if (dialects >> i & 1)
            snprintf(names.text + used, sizeof names.text - used, "%s%.15s", used ? " or " : "",
                     dialect_format(&KNOWN[i]).text);
    }
    return names;
}
