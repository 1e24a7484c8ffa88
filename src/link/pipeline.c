#include "link/pipeline.h"

#include "transport/packet_io.h"
#include "util/thread.h"

/* A vendor server writes each reply by itself, and waking us for each costs it more than the
 * command. While many are still to come we nap, and its kernel gathers them into one segment. */
enum { MANY_REPLIES = 32, NAP_US = 10 };

void pipeline_add_op(struct pipeline *pipeline, uint32_t op, const uint8_t *request_block,
                     uint8_t *reply_block)
{
    pipeline->commands[pipeline->count++] = (struct queued_command){op, reply_block};
    pipeline->size += packet_encode(pipeline->link->info.dialect.framing, op, false, request_block,
                                    pipeline->packets + pipeline->size);
}

void pipeline_add(struct pipeline *pipeline, enum command command, unsigned index,
                  const uint8_t *request_block, uint8_t *reply_block)
{
    uint32_t op = op_encode(&pipeline->link->info.dialect, command, index / CLASSIC_DISK_BLOCKS,
                            index % CLASSIC_DISK_BLOCKS);
    pipeline_add_op(pipeline, op, request_block, reply_block);
}

void pipeline_add_seeks(struct pipeline *pipeline, unsigned index)
{
    bool same_disk = pipeline->disk == (int)(index / CLASSIC_DISK_BLOCKS);
    unsigned block = index % CLASSIC_DISK_BLOCKS;
    if (!same_disk)
        pipeline_add(pipeline, COMMAND_SEEK_TO_DISK, index - block, NULL, NULL);
    if ((same_disk ? pipeline->block : 0) != (int)block)
        pipeline_add(pipeline, COMMAND_SEEK_TO_BLOCK, index, NULL, NULL);
}

int pipeline_send(struct pipeline *pipeline, struct error *err)
{
    int rc = link_check(pipeline->link, err);
    if (!rc) {
        link_arm(pipeline->link, pipeline->stream, NULL);
        pipeline->stream->quick_ack = pipeline->count > 1;
        pipeline->in_doubt = true;
        if (stream_write(pipeline->stream, pipeline->packets, pipeline->size, NULL, 0, err))
            rc = link_break(pipeline->link, err);
    }
    pipeline->size = 0;
    if (rc)
        pipeline->count = 0;
    return rc;
}

static void follow(struct pipeline *pipeline, const struct operation *operation)
{
    switch (operation->command) {
    case COMMAND_SEEK_TO_DISK:
        pipeline->disk = (int)operation->disk;
        pipeline->block = 0;
        break;
    case COMMAND_SEEK_TO_BLOCK:
        pipeline->block = (int)operation->block;
        break;
    case COMMAND_READ_BLOCK:
    case COMMAND_WRITE_BLOCK:
        pipeline->block++;
        break;
    case COMMAND_MOUNT:
    case COMMAND_UNMOUNT:
        pipeline->disk = POSITION_UNKNOWN;
        break;
    default:
        break;
    }
}

static int receive_one(struct pipeline *pipeline, const struct queued_command *command,
                       bool *failed, struct operation *operation, struct error *err)
{
    const struct dialect *dialect = &pipeline->link->info.dialect;
    *operation = op_decode(dialect, command->op);
    pipeline->cost += command_cost(operation->command);
    uint8_t block[CLASSIC_BLOCK_SIZE];
    struct packet reply;
    int rc =
        packet_receive_reply(pipeline->stream, dialect->framing, command->op, &reply, block, err);
    if (rc)
        return rc;
    *failed = reply.failed;
    if (reply.failed)
        return 0;
    if (reply.has_block != command_returns_block(operation->command))
        return FAIL(err, EPROTO, "its reply to %s has the wrong length",
                    command_name(operation->command));
    if (reply.has_block && command->reply_block)
        memcpy(command->reply_block, block, sizeof block);
    follow(pipeline, operation);
    return 0;
}

int pipeline_receive(struct pipeline *pipeline, struct error *err)
{
    size_t count = pipeline->count;
    pipeline->count = 0;
    int rc = 0;
    for (size_t i = 0; i < count; i++) {
        bool failed;
        struct operation operation;
        if (i && count - i >= MANY_REPLIES && !stream_buffered(pipeline->stream))
            sleep_us(NAP_US);
        if (receive_one(pipeline, &pipeline->commands[i], &failed, &operation, err))
            return link_break(pipeline->link, err);
        if (failed && !rc)
            rc = FAIL(err, EIO, "%s failed %s at disk %u, block %u",
                      pipeline->link->target->address.text, command_name(operation.command),
                      operation.disk, operation.block);
    }
    if (stream_buffered(pipeline->stream)) {
        error_set(err, EPROTO, "it sent a reply that nobody asked for");
        return link_break(pipeline->link, err);
    }
    pipeline->in_doubt = false;
    if (rc)
        pipeline->disk = POSITION_UNKNOWN;
    return rc;
}

int pipeline_run(struct pipeline *pipeline, struct error *err)
{
    if (pipeline->count == 0)
        return 0;
    int rc = pipeline_send(pipeline, err);
    return rc ? rc : pipeline_receive(pipeline, err);
}
