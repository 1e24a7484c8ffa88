#include "server/machine.h"

#include "wire/signature.h"

static uint64_t offset_of(unsigned disk, unsigned block)
{
    return (uint64_t)disk * CLASSIC_DISK_SIZE + (uint64_t)block * CLASSIC_BLOCK_SIZE;
}

int machine_mount(struct machine *machine, struct error *err)
{
    struct store *store = machine->store;
    if (!store->durable && !store->read_only) {
        struct block_request erase = {.op = BLOCK_TRIM, .length = store->block->size};
        struct id nobody = id_random(); /* Even the last writer must learn that its data is gone. */
        if (store_change(store, &nobody, &erase, err))
            return err->code;
    }
    machine->mounted = true;
    machine->disk = machine->block = 0;
    return 0;
}

static int transfer(struct machine *machine, const struct id *client, enum block_op op,
                    const uint8_t *block, struct error *err)
{
    if (machine->block >= CLASSIC_DISK_BLOCKS)
        return EINVAL;
    /* Classic clients cannot ask for a flush, so their writes are durable at once. */
    struct block_request request = {.op = op,
                                    .fua = op == BLOCK_WRITE && machine->store->durable,
                                    .offset = offset_of(machine->disk, machine->block),
                                    .length = CLASSIC_BLOCK_SIZE,
                                    .data = (void *)block};
    int rc = op == BLOCK_WRITE ? store_change(machine->store, client, &request, err)
                               : block_submit(machine->store->block, &request, err);
    /* After a failure, transfers pipelined behind it must fail too, not land one block early. */
    machine->block = rc ? CLASSIC_DISK_BLOCKS : machine->block + 1;
    return rc;
}

static int sign(const struct machine *machine, const struct operation *operation, uint8_t *out,
                struct error *err)
{
    uint8_t block[CLASSIC_BLOCK_SIZE];
    struct signature signature;
    if (block_do(machine->store->block, BLOCK_READ, offset_of(operation->disk, operation->block),
                 sizeof block, block, err) ||
        signature_of(block, &signature, err))
        return err->code;
    signature_format(&signature, operation->disk, operation->block, out);
    return 0;
}

static int set_permission(struct machine *machine, bool permitted)
{
    if (machine->permitted == permitted)
        return EINVAL;
    machine->permitted = permitted;
    return 0;
}

static int execute_mounted(struct machine *machine, const struct id *client,
                           const struct operation *operation, const uint8_t *in, uint8_t *out,
                           struct error *err)
{
    switch (operation->command) {
    case COMMAND_UNMOUNT:
        machine->mounted = false;
        return 0;
    case COMMAND_SEEK_TO_DISK:
        machine->disk = operation->disk;
        machine->block = 0;
        return 0;
    case COMMAND_SEEK_TO_BLOCK:
        machine->block = operation->block;
        return 0;
    case COMMAND_READ_BLOCK:
        return transfer(machine, client, BLOCK_READ, out, err);
    case COMMAND_WRITE_BLOCK:
        if (!in || (machine->needs_permission && !machine->permitted))
            return EINVAL;
        return transfer(machine, client, BLOCK_WRITE, in, err);
    default:
        return EINVAL;
    }
}

int machine_execute(struct machine *machine, const struct id *client,
                    const struct operation *operation, const uint8_t *in,
                    uint8_t out[CLASSIC_BLOCK_SIZE], struct error *err)
{
    switch (operation->command) {
    case COMMAND_MOUNT:
        return machine->mounted ? EINVAL : machine_mount(machine, err);
    case COMMAND_WRITE_PERMISSION:
        return set_permission(machine, true);
    case COMMAND_REVOKE_WRITE_PERMISSION:
        return set_permission(machine, false);
    case COMMAND_SIGN_BLOCK:
        return sign(machine, operation, out, err);
    default:
        return machine->mounted ? execute_mounted(machine, client, operation, in, out, err)
                                : EINVAL;
    }
}
