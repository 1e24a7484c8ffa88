#include "classic/jbod_extra.h"
#include "classic/local.h"
#include "classic/session.h"
#include "link/classic.h"

#include <inttypes.h>
#include <stdio.h>

int jbod_operation(uint32_t op, uint8_t *block)
{
    return session_op(session_local(), op, block);
}

int jbod_sign_block(int disk, int block, uint8_t *text)
{
    if (disk < 0 || disk >= JBOD_NUM_DISKS)
        return session_refuse(JBOD_BAD_DISK_NUM);
    if (block < 0 || block >= JBOD_NUM_BLOCKS_PER_DISK)
        return session_refuse(JBOD_BAD_BLOCK_NUM);
    return session_command(COMMAND_SIGN_BLOCK, (unsigned)disk, (unsigned)block, text);
}

const char *jbod_error_message(void)
{
    return classic.failure.text;
}

void jbod_print_cost(void)
{
    uint64_t remote_cost = classic.remote.link ? classic_link_cost(classic.remote.link) : 0;
    fprintf(stderr, "Cost: %" PRIu64 "\n", classic.past_cost + local_cost() + remote_cost);
}
