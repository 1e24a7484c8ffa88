/* The course's device interface. See libjbod(3). */
#ifndef JBOD_CLASSIC_JBOD_H
#define JBOD_CLASSIC_JBOD_H

#include <stdint.h>

#define JBOD_NUM_DISKS 16
#define JBOD_DISK_SIZE 65536
#define JBOD_BLOCK_SIZE 256
#define JBOD_NUM_BLOCKS_PER_DISK (JBOD_DISK_SIZE / JBOD_BLOCK_SIZE)

/* These are the codes on the wire, so define JBOD_INFO5 for the editions that have that framing. */
typedef enum {
    JBOD_MOUNT,
    JBOD_UNMOUNT,
    JBOD_SEEK_TO_DISK,
    JBOD_SEEK_TO_BLOCK,
    JBOD_READ_BLOCK,
#ifdef JBOD_INFO5
    JBOD_WRITE_PERMISSION,
    JBOD_REVOKE_WRITE_PERMISSION,
#endif
    JBOD_WRITE_BLOCK,
    JBOD_SIGN_BLOCK,
    JBOD_NUM_CMDS,
} jbod_cmd_t;

typedef enum {
    JBOD_NO_ERROR,
    JBOD_UNMOUNTED,
    JBOD_ALREADY_MOUNTED,
    JBOD_ALREADY_UNMOUNTED,
    JBOD_CACHELOAD_FAIL,
    JBOD_CACHEWRITE_FAIL,
    JBOD_BAD_CMD,
    JBOD_BAD_DISK_NUM,
    JBOD_BAD_BLOCK_NUM,
    JBOD_BAD_READ,
    JBOD_BAD_WRITE,
    JBOD_WRITE_PERMISSION_ALREADY_GRANTED,
    JBOD_WRITE_PERMISSION_ALREADY_REVOKED,
    JBOD_NO_CONNECTION,
    JBOD_NUM_ERRNOS,
} jbod_error_t;

/* Why the last call failed. */
extern jbod_error_t jbod_error;

/* Runs one command on the JBOD in this process. Returns 0 or -1. */
int jbod_operation(uint32_t op, uint8_t *block);
const char *jbod_error_string(int error);
/* Prints "Cost: N" on stderr, for every command sent to any JBOD. */
void jbod_print_cost(void);

#endif
