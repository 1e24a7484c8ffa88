#include "wire/dialect.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { NO_CODE = 63 };

static const char *const FRAMING_NAMES[] = {"len8", "info5"};

static const struct {
    const char *name;
    unsigned code[2]; /* By framing. */
    unsigned cost;
} COMMANDS[] = {
    [COMMAND_MOUNT] = {"JBOD_MOUNT", {0, 0}, 1000},
    [COMMAND_UNMOUNT] = {"JBOD_UNMOUNT", {1, 1}, 1000},
    [COMMAND_SEEK_TO_DISK] = {"JBOD_SEEK_TO_DISK", {2, 2}, 500},
    [COMMAND_SEEK_TO_BLOCK] = {"JBOD_SEEK_TO_BLOCK", {3, 3}, 50},
    [COMMAND_READ_BLOCK] = {"JBOD_READ_BLOCK", {4, 4}, 100},
    [COMMAND_WRITE_PERMISSION] = {"JBOD_WRITE_PERMISSION", {NO_CODE, 5}, 0},
    [COMMAND_REVOKE_WRITE_PERMISSION] = {"JBOD_REVOKE_WRITE_PERMISSION", {NO_CODE, 6}, 0},
    [COMMAND_WRITE_BLOCK] = {"JBOD_WRITE_BLOCK", {5, 7}, 200},
    [COMMAND_SIGN_BLOCK] = {"JBOD_SIGN_BLOCK", {6, 8}, 0},
    [COMMAND_UNKNOWN] = {"unknown command", {NO_CODE, NO_CODE}, 0},
};

static uint32_t field_mask(unsigned shift, unsigned bits)
{
    return ((UINT32_C(1) << bits) - 1) << shift;
}

static unsigned field(uint32_t op, unsigned shift, unsigned bits)
{
    return (op & field_mask(shift, bits)) >> shift;
}

bool dialect_is_valid(const struct dialect *dialect)
{
    if (dialect->framing > FRAMING_INFO5 || dialect->command_shift > OP_BITS - COMMAND_BITS ||
        dialect->disk_shift > OP_BITS - DISK_BITS || dialect->block_shift > OP_BITS - BLOCK_BITS)
        return false;
    uint32_t used = field_mask(dialect->command_shift, COMMAND_BITS) |
                    field_mask(dialect->disk_shift, DISK_BITS) |
                    field_mask(dialect->block_shift, BLOCK_BITS);
    return __builtin_popcount(used) == COMMAND_BITS + DISK_BITS + BLOCK_BITS;
}

bool dialect_equal(const struct dialect *a, const struct dialect *b)
{
    return a->framing == b->framing && a->command_shift == b->command_shift &&
           a->disk_shift == b->disk_shift && a->block_shift == b->block_shift;
}

static bool read_shift(const char **text, unsigned *shift)
{
    if ((*text)[0] != '-' || !isdigit((unsigned char)(*text)[1]))
        return false;
    char *rest;
    unsigned long value = strtoul(*text + 1, &rest, 10);
    *shift = value < OP_BITS ? (unsigned)value : OP_BITS;
    *text = rest;
    return true;
}

int dialect_parse(const char *name, struct dialect *dialect, struct error *err)
{
    dialect->framing = name[0] == 'i' ? FRAMING_INFO5 : FRAMING_LEN8;
    const char *framing = FRAMING_NAMES[dialect->framing];
    const char *rest = name + strnlen(name, strlen(framing));
    if (strncmp(name, framing, strlen(framing)) != 0 ||
        !read_shift(&rest, &dialect->command_shift) || !read_shift(&rest, &dialect->disk_shift) ||
        !read_shift(&rest, &dialect->block_shift) || *rest)
        return FAIL(err, EINVAL,
                    "dialect '%.40s' is not FRAMING-CMD-DISK-BLOCK, such as len8-14-28-20 or "
                    "info5-0-6-10",
                    name);
    if (!dialect_is_valid(dialect))
        return FAIL(err, EINVAL,
                    "dialect '%.40s': the command (6 bits), disk (4) and block (8) must fit in 32 "
                    "bits without overlapping",
                    name);
    return 0;
}

struct dialect_name dialect_format(const struct dialect *dialect)
{
    struct dialect_name name;
    snprintf(name.text, sizeof name.text, "%s-%u-%u-%u", FRAMING_NAMES[dialect->framing],
             dialect->command_shift, dialect->disk_shift, dialect->block_shift);
    return name;
}

unsigned command_code(enum framing framing, enum command command)
{
    return COMMANDS[command].code[framing];
}

enum command command_in_op(enum framing framing, unsigned shift, uint32_t op)
{
    unsigned code = field(op, shift, COMMAND_BITS);
    for (enum command command = 0; command < COMMAND_UNKNOWN && code != NO_CODE; command++)
        if (command_code(framing, command) == code)
            return command;
    return COMMAND_UNKNOWN;
}

const char *command_name(enum command command)
{
    return COMMANDS[command].name;
}

unsigned command_cost(enum command command)
{
    return COMMANDS[command].cost;
}

bool command_returns_block(enum command command)
{
    return command == COMMAND_READ_BLOCK || command == COMMAND_SIGN_BLOCK;
}

uint32_t op_encode(const struct dialect *dialect, enum command command, unsigned disk,
                   unsigned block)
{
    return command_code(dialect->framing, command) << dialect->command_shift |
           disk << dialect->disk_shift | block << dialect->block_shift;
}

struct operation op_decode(const struct dialect *dialect, uint32_t op)
{
    return (struct operation){
        .command = command_in_op(dialect->framing, dialect->command_shift, op),
        .code = field(op, dialect->command_shift, COMMAND_BITS),
        .disk = field(op, dialect->disk_shift, DISK_BITS),
        .block = field(op, dialect->block_shift, BLOCK_BITS),
    };
}
