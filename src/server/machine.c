#include "server/machine.h"

#include "wire/signature.h"

int machine_mount(struct machine *machine, struct error *err)
{
    struct store *store = machine->store;
    if (!store->durable && !store->read_only) {
        struct block_request erase = {.op = BLOCK_TRIM, .length = store->block->size};
        struct id nobody = id_random(); /* Even the last writer must learn that its data is gone. */
        if (store_change(store, &nobody, &erase, err))
            return err->code;
    }
    rules_apply(machine, &(struct operation){.command = COMMAND_MOUNT});
    return 0;
}

static int transfer(struct machine *machine, const struct id *client, enum block_op op,
                    const uint8_t *block, struct error *err)
{
    /* Classic clients cannot ask for a flush, so their writes are durable at once. */
    struct block_request request = {.op = op,
                                    .fua = op == BLOCK_WRITE && machine->store->durable,
                                    .offset = classic_offset(machine->disk, machine->block),
                                    .length = CLASSIC_BLOCK_SIZE,
                                    .data = (void *)block};
    int rc = op == BLOCK_WRITE ? store_change(machine->store, client, &request, err)
                               : block_submit(machine->store->block, &request, err);
    /* After a failure, transfers pipelined behind it must fail too, not land one block early. */
    if (rc)
        machine->block = CLASSIC_DISK_BLOCKS;
    return rc;
}

static int sign(const struct machine *machine, const struct operation *operation, uint8_t *out,
                struct error *err)
{
    uint8_t block[CLASSIC_BLOCK_SIZE];
    struct signature signature;
    if (block_do(machine->store->block, BLOCK_READ,
                 classic_offset(operation->disk, operation->block), sizeof block, block, err) ||
        signature_of(block, &signature, err))
        return err->code;
    signature_format(&signature, operation->disk, operation->block, out);
    return 0;
}

int machine_execute(struct machine *machine, const struct id *client,
                    const struct operation *operation, const uint8_t *in,
                    uint8_t out[CLASSIC_BLOCK_SIZE], struct error *err)
{
    enum command command = operation->command;
    if (rules_check(machine, command, command != COMMAND_WRITE_BLOCK || in))
        return EINVAL;
    if (command == COMMAND_MOUNT)
        return machine_mount(machine, err);
    int rc = command == COMMAND_READ_BLOCK    ? transfer(machine, client, BLOCK_READ, out, err)
             : command == COMMAND_WRITE_BLOCK ? transfer(machine, client, BLOCK_WRITE, in, err)
             : command == COMMAND_SIGN_BLOCK  ? sign(machine, operation, out, err)
                                              : 0;
    if (!rc)
        rules_apply(machine, operation);
    return rc;
}
