/* The classic device, its commands, and how each dialect packs them into a 32-bit op. */
#ifndef JBOD_WIRE_DIALECT_H
#define JBOD_WIRE_DIALECT_H

#include "util/error.h"

#include <stdbool.h>
#include <stdint.h>

enum {
    CLASSIC_DISKS = 16,
    CLASSIC_DISK_BLOCKS = 256,
    CLASSIC_BLOCK_SIZE = 256,
    CLASSIC_BLOCKS = CLASSIC_DISKS * CLASSIC_DISK_BLOCKS,
    CLASSIC_DISK_SIZE = CLASSIC_DISK_BLOCKS * CLASSIC_BLOCK_SIZE,
    CLASSIC_SIZE = CLASSIC_DISKS * CLASSIC_DISK_SIZE,
};

enum { OP_BITS = 32, COMMAND_BITS = 6, DISK_BITS = 4, BLOCK_BITS = 8 };

enum framing { FRAMING_LEN8, FRAMING_INFO5 };

/* In the order of their info5 codes. */
enum command {
    COMMAND_MOUNT,
    COMMAND_UNMOUNT,
    COMMAND_SEEK_TO_DISK,
    COMMAND_SEEK_TO_BLOCK,
    COMMAND_READ_BLOCK,
    COMMAND_WRITE_PERMISSION,
    COMMAND_REVOKE_WRITE_PERMISSION,
    COMMAND_WRITE_BLOCK,
    COMMAND_SIGN_BLOCK,
    COMMAND_UNKNOWN,
};

struct dialect {
    enum framing framing;
    unsigned command_shift, disk_shift, block_shift;
};

#define DEFAULT_DIALECT ((struct dialect){FRAMING_LEN8, 14, 28, 20})

struct operation {
    enum command command;
    unsigned code; /* The command field as it was sent. */
    unsigned disk, block;
};

struct dialect_name {
    char text[40];
};

/* Whether the three fields fit in an op without overlapping. */
bool dialect_is_valid(const struct dialect *dialect);
bool dialect_equal(const struct dialect *a, const struct dialect *b);
int dialect_parse(const char *name, struct dialect *dialect, struct error *err);
struct dialect_name dialect_format(const struct dialect *dialect);

/* A command that the framing lacks gets code 63, which no server knows. */
unsigned command_code(enum framing framing, enum command command);
enum command command_in_op(enum framing framing, unsigned shift, uint32_t op);
const char *command_name(enum command command);
unsigned command_cost(enum command command);
/* Whether the reply carries a block, as it does even on failure. */
bool command_returns_block(enum command command);

uint32_t op_encode(const struct dialect *dialect, enum command command, unsigned disk,
                   unsigned block);
struct operation op_decode(const struct dialect *dialect, uint32_t op);

#endif
