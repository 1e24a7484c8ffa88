#include "server/ram_jbod.h"

#include <string.h>

enum refusal ram_jbod_execute(struct ram_jbod *jbod, const struct operation *operation,
                              uint8_t *block)
{
    struct machine *machine = &jbod->machine;
    jbod->cost += command_cost(operation->command);
    enum refusal refusal = rules_check(machine, operation->command, block);
    if (refusal)
        return refusal;
    uint8_t *stored = jbod->bytes + classic_offset(machine->disk, machine->block);
    if (operation->command == COMMAND_MOUNT)
        memset(jbod->bytes, 0, sizeof jbod->bytes);
    else if (operation->command == COMMAND_READ_BLOCK)
        memcpy(block, stored, CLASSIC_BLOCK_SIZE);
    else if (operation->command == COMMAND_WRITE_BLOCK)
        memcpy(stored, block, CLASSIC_BLOCK_SIZE);
    rules_apply(machine, operation);
    return REFUSAL_NONE;
}
