#include "classic/local.h"

#include "server/ram_jbod.h"
#include "util/numbers.h"
#include "wire/signature.h"

#include <string.h>

static struct ram_jbod jbod;
static bool knows_position; /* As a client would: from a SEEK_TO_DISK until a mount or failure. */

void local_start(enum framing framing)
{
    jbod.machine.needs_permission = framing == FRAMING_INFO5;
}

static int sign(const struct operation *operation, uint8_t *text, struct error *err)
{
    struct signature signature;
    if (signature_of(jbod.bytes + classic_offset(operation->disk, operation->block), &signature,
                     err))
        return err->code;
    signature_format(&signature, operation->disk, operation->block, text);
    return 0;
}

int local_execute(const struct operation *operation, uint8_t *block, struct error *err)
{
    enum command command = operation->command;
    enum refusal refusal = ram_jbod_execute(&jbod, operation, block);
    if (refusal || command == COMMAND_MOUNT || command == COMMAND_UNMOUNT)
        knows_position = false;
    else if (command == COMMAND_SEEK_TO_DISK)
        knows_position = true;
    if (refusal)
        return EIO;
    return command == COMMAND_SIGN_BLOCK ? sign(operation, block, err) : 0;
}

static int run(enum command command, unsigned index, uint8_t *block, struct error *err)
{
    struct operation operation = {.command = command,
                                  .disk = index / CLASSIC_DISK_BLOCKS,
                                  .block = index % CLASSIC_DISK_BLOCKS};
    if (!local_execute(&operation, block, err))
        return 0;
    return FAIL(err, EIO, "the local JBOD failed %s at disk %u, block %u", command_name(command),
                operation.disk, operation.block);
}

static int transfer(enum command command, unsigned index, uint8_t *block, struct error *err)
{
    int rc = 0;
    if (!knows_position || jbod.machine.disk != index / CLASSIC_DISK_BLOCKS)
        rc = run(COMMAND_SEEK_TO_DISK, index, NULL, err);
    if (!rc && jbod.machine.block != index % CLASSIC_DISK_BLOCKS)
        rc = run(COMMAND_SEEK_TO_BLOCK, index, NULL, err);
    return rc ? rc : run(command, index, block, err);
}

static int submit_within_block(const struct block_request *part, struct error *err)
{
    uint8_t block[CLASSIC_BLOCK_SIZE], *inside = block + part->offset % CLASSIC_BLOCK_SIZE;
    unsigned index = (unsigned)(part->offset / CLASSIC_BLOCK_SIZE);
    bool reads = part->op == BLOCK_READ;
    if ((reads || part->length < sizeof block) && transfer(COMMAND_READ_BLOCK, index, block, err))
        return err->code;
    memcpy(reads ? part->data : inside, reads ? inside : part->data, part->length);
    return reads ? 0 : transfer(COMMAND_WRITE_BLOCK, index, block, err);
}

int local_submit(const struct block_request *request, struct error *err)
{
    if (request->op == BLOCK_FLUSH)
        return 0;
    if (request->op != BLOCK_READ && request->op != BLOCK_WRITE)
        return FAIL(err, ENOTSUP, "the local JBOD only reads and writes");
    int rc = 0;
    for (uint64_t done = 0, size; !rc && done < request->length; done += size) {
        size = min_u64(request->length - done,
                       CLASSIC_BLOCK_SIZE - (request->offset + done) % CLASSIC_BLOCK_SIZE);
        struct block_request part = block_request_part(request, done, size);
        rc = submit_within_block(&part, err);
    }
    return rc;
}

int local_position(void)
{
    if (!knows_position || jbod.machine.block >= CLASSIC_DISK_BLOCKS)
        return -1;
    return (int)(jbod.machine.disk * CLASSIC_DISK_BLOCKS + jbod.machine.block);
}

uint64_t local_cost(void)
{
    return jbod.cost;
}
