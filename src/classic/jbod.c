#include "classic/jbod_extra.h"
#include "classic/session.h"
#include "net/classic_link.h"

#include <inttypes.h>
#include <stdio.h>

jbod_error_t jbod_error;

int jbod_operation(uint32_t op, uint8_t *block)
{
    struct endpoint *local = session_local();
    return local ? session_op(local, op, block) : -1;
}

int jbod_sign_block(int disk, int block, uint8_t *text)
{
    if (disk < 0 || disk >= JBOD_NUM_DISKS)
        return session_refuse(JBOD_BAD_DISK_NUM);
    if (block < 0 || block >= JBOD_NUM_BLOCKS_PER_DISK)
        return session_refuse(JBOD_BAD_BLOCK_NUM);
    return session_command(COMMAND_SIGN_BLOCK, (unsigned)disk, (unsigned)block, text);
}

const char *jbod_error_string(int error)
{
    static const char *const TEXTS[JBOD_NUM_ERRNOS] = {
        [JBOD_NO_ERROR] = "no error",
        [JBOD_UNMOUNTED] = "the JBOD is not mounted",
        [JBOD_ALREADY_MOUNTED] = "the JBOD is already mounted",
        [JBOD_ALREADY_UNMOUNTED] = "the JBOD is already unmounted",
        [JBOD_CACHELOAD_FAIL] = "the cache cannot be set up",
        [JBOD_CACHEWRITE_FAIL] = "the cache cannot be written back",
        [JBOD_BAD_CMD] = "unknown command",
        [JBOD_BAD_DISK_NUM] = "no such disk",
        [JBOD_BAD_BLOCK_NUM] = "no such block",
        [JBOD_BAD_READ] = "the read is not possible",
        [JBOD_BAD_WRITE] = "the write is not possible",
        [JBOD_WRITE_PERMISSION_ALREADY_GRANTED] = "write permission is already granted",
        [JBOD_WRITE_PERMISSION_ALREADY_REVOKED] = "write permission is not granted",
        [JBOD_NO_CONNECTION] = "there is no working connection to the JBOD",
    };
    return error >= 0 && error < JBOD_NUM_ERRNOS ? TEXTS[error] : "unknown error";
}

const char *jbod_error_message(void)
{
    return classic.failure.text;
}

static uint64_t cost_of(const struct endpoint *endpoint)
{
    return endpoint->link ? classic_link_cost(endpoint->link) : 0;
}

void jbod_print_cost(void)
{
    fprintf(stderr, "Cost: %" PRIu64 "\n",
            classic.past_cost + cost_of(&classic.local) + cost_of(&classic.remote));
}
