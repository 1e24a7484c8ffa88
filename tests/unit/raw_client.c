#include "raw_client.h"

#include "support.h"
#include "transport/packet_io.h"

const char *const DIALECT_NAMES[] = {"len8-14-28-20", "len8-26-22-0", "info5-0-6-10",
                                     "info5-12-8-0", "info5-12-0-4"};

struct dialect dialect_named(const char *name)
{
    struct dialect dialect;
    SUCCEEDS(dialect_parse(name, &dialect, &err));
    return dialect;
}

void raw_start(struct raw_client *raw, struct dialect dialect, bool no_extension)
{
    struct server_options options = DEFAULT_SERVER_OPTIONS;
    options.dialect = raw->dialect = dialect;
    options.no_extension = no_extension;
    SUCCEEDS(server_open(&options, &raw->server, &err));
    raw->target =
        (struct target){.dial = server_dial, .dial_context = raw->server, .timeout_ms = 60000};
    address_set(&raw->target.address, dialect_format(&dialect).text, 0);
    raw_connect(raw);
}

void raw_connect(struct raw_client *raw)
{
    int fd;
    SUCCEEDS(server_dial(raw->server, &fd, &err));
    stream_init(&raw->stream, fd);
}

void raw_disconnect(struct raw_client *raw)
{
    stream_close(&raw->stream);
    server_drain(raw->server);
}

void raw_stop(struct raw_client *raw)
{
    raw_disconnect(raw);
    SUCCEEDS(server_close(raw->server, &err));
}

bool raw_command(struct raw_client *raw, enum command command, unsigned disk, unsigned block)
{
    enum framing framing = raw->dialect.framing;
    uint32_t op = op_encode(&raw->dialect, command, disk, block);
    const uint8_t *payload = command == COMMAND_WRITE_BLOCK ? raw->block : NULL;
    struct packet reply;
    SUCCEEDS(packet_send(&raw->stream, framing, op, false, payload, &err));
    SUCCEEDS(packet_receive_reply(&raw->stream, framing, op, &reply, raw->block, &err));
    CHECK(reply.has_block == (command == COMMAND_READ_BLOCK || command == COMMAND_SIGN_BLOCK));
    return !reply.failed;
}
