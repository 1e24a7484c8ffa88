#include "server/rules.h"

static enum refusal check_transfer(const struct machine *machine, bool writes, bool has_block)
{
    if (!machine->mounted)
        return REFUSAL_UNMOUNTED;
    if (writes && machine->needs_permission && !machine->permitted)
        return REFUSAL_NOT_PERMITTED;
    if (machine->block >= CLASSIC_DISK_BLOCKS)
        return REFUSAL_PAST_THE_DISK;
    return has_block ? REFUSAL_NONE : REFUSAL_NO_BLOCK;
}

enum refusal rules_check(const struct machine *machine, enum command command, bool has_block)
{
    switch (command) {
    case COMMAND_MOUNT:
        return machine->mounted ? REFUSAL_ALREADY_MOUNTED : REFUSAL_NONE;
    case COMMAND_UNMOUNT:
        return machine->mounted ? REFUSAL_NONE : REFUSAL_ALREADY_UNMOUNTED;
    case COMMAND_SEEK_TO_DISK:
    case COMMAND_SEEK_TO_BLOCK:
        return machine->mounted ? REFUSAL_NONE : REFUSAL_UNMOUNTED;
    case COMMAND_READ_BLOCK:
    case COMMAND_WRITE_BLOCK:
        return check_transfer(machine, command == COMMAND_WRITE_BLOCK, has_block);
    case COMMAND_WRITE_PERMISSION:
        return machine->permitted ? REFUSAL_ALREADY_PERMITTED : REFUSAL_NONE;
    case COMMAND_REVOKE_WRITE_PERMISSION:
        return machine->permitted ? REFUSAL_NONE : REFUSAL_NOT_PERMITTED;
    case COMMAND_SIGN_BLOCK:
        return REFUSAL_NONE;
    default:
        return REFUSAL_UNKNOWN_COMMAND;
    }
}

void rules_apply(struct machine *machine, const struct operation *operation)
{
    switch (operation->command) {
    case COMMAND_MOUNT:
        machine->mounted = true;
        machine->disk = machine->block = 0;
        break;
    case COMMAND_UNMOUNT:
        machine->mounted = false;
        break;
    case COMMAND_SEEK_TO_DISK:
        machine->disk = operation->disk;
        machine->block = 0;
        break;
    case COMMAND_SEEK_TO_BLOCK:
        machine->block = operation->block;
        break;
    case COMMAND_READ_BLOCK:
    case COMMAND_WRITE_BLOCK:
        machine->block++;
        break;
    case COMMAND_WRITE_PERMISSION:
    case COMMAND_REVOKE_WRITE_PERMISSION:
        machine->permitted = operation->command == COMMAND_WRITE_PERMISSION;
        break;
    default:
        break;
    }
}

const char *refusal_text(enum refusal refusal)
{
    static const char *const TEXTS[] = {
        [REFUSAL_NONE] = "ok",
        [REFUSAL_UNKNOWN_COMMAND] = "no command has that number",
        [REFUSAL_UNMOUNTED] = "the JBOD is not mounted",
        [REFUSAL_ALREADY_MOUNTED] = "the JBOD is already mounted",
        [REFUSAL_ALREADY_UNMOUNTED] = "the JBOD is already unmounted",
        [REFUSAL_ALREADY_PERMITTED] = "write permission is already granted",
        [REFUSAL_NOT_PERMITTED] = "write permission is not granted",
        [REFUSAL_PAST_THE_DISK] = "the position is past block 255 and does not wrap; seek first",
        [REFUSAL_NO_BLOCK] = "the block is NULL",
    };
    return TEXTS[refusal];
}
