#include "classic/jbod_extra.h"
#include "classic/session.h"
#include "link/classic.h"

#include <inttypes.h>
#include <stdio.h>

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
