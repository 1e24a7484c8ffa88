#include "classic/session.h"

#include "cache/cache.h"
#include "classic/local.h"
#include "link/classic.h"

static struct endpoint *endpoint_in_use(void)
{
    return classic.remote.link ? &classic.remote : &classic.local;
}

static int forward(struct block *block, const struct block_request *request, struct error *err)
{
    (void)block;
    struct link *link = classic.remote.link;
    return link ? block_submit(&link->block, request, err) : local_submit(request, err);
}

static unsigned forward_traits(struct block *block)
{
    (void)block;
    struct link *link = classic.remote.link;
    return link ? link_traits(&link->block) : BLOCK_LIVE | BLOCK_WRITABLE;
}

/* The course's cache has no trust period: it serves a block for as long as the link is whole. */
static const struct block_ops FORWARDING = {
    .submit = forward, .traits = forward_traits, .trusted_until = block_always_trusted};

struct session classic = {
    .settings.timeout_ms = DEFAULT_TIMEOUT_MS,
    .in_use = {&FORWARDING, CLASSIC_SIZE},
    .device.top = &classic.in_use,
};

int session_fail(jbod_error_t error)
{
    int code = classic.failure.code;
    jbod_error = code == ENOTCONN || code == EPROTO ? JBOD_NO_CONNECTION : error;
    return -1;
}

int session_refuse(jbod_error_t error)
{
    error_set(&classic.failure, EINVAL, "%s", jbod_error_string((int)error));
    return session_fail(error);
}

struct endpoint *session_local(void)
{
    static bool is_started;
    struct endpoint *local = &classic.local;
    if (!is_started) {
        *local = (struct endpoint){.target.address.text = "the local JBOD",
                                   .dialect = classic.settings.dialect_is_stated
                                                  ? classic.settings.dialect
                                                  : DEFAULT_DIALECT,
                                   .mounted = BELIEF_NO};
        local_start(local->dialect.framing);
        is_started = true;
    }
    return local;
}

struct endpoint *session_endpoint(void)
{
    return classic.remote.link ? &classic.remote : session_local();
}

int session_clean_cache(void)
{
    if (classic.cache && cache_clean(classic.cache, &classic.failure))
        return session_fail(JBOD_CACHEWRITE_FAIL);
    return 0;
}

void session_empty_cache(void)
{
    if (classic.cache)
        lines_drop(cache_lines(classic.cache), 0, CLASSIC_BLOCKS, LINE_DIRTY);
}

/* The wire says only that a command failed, but each has few ways to. */
static jbod_error_t infer_error(const struct endpoint *endpoint, enum command command)
{
    switch (command) {
    case COMMAND_MOUNT:
        return JBOD_ALREADY_MOUNTED;
    case COMMAND_UNMOUNT:
        return JBOD_ALREADY_UNMOUNTED;
    case COMMAND_SEEK_TO_DISK:
    case COMMAND_SEEK_TO_BLOCK:
        return JBOD_UNMOUNTED;
    case COMMAND_READ_BLOCK:
        return endpoint->mounted == BELIEF_NO ? JBOD_UNMOUNTED : JBOD_BAD_READ;
    case COMMAND_WRITE_BLOCK:
        return endpoint->mounted == BELIEF_NO ? JBOD_UNMOUNTED : JBOD_BAD_WRITE;
    case COMMAND_WRITE_PERMISSION:
        return JBOD_WRITE_PERMISSION_ALREADY_GRANTED;
    case COMMAND_REVOKE_WRITE_PERMISSION:
        return JBOD_WRITE_PERMISSION_ALREADY_REVOKED;
    default:
        return JBOD_BAD_CMD;
    }
}

/* These four fail only when the state is already what they ask for. */
static void update_beliefs(struct endpoint *endpoint, enum command command)
{
    if (command == COMMAND_MOUNT || command == COMMAND_UNMOUNT)
        endpoint->mounted = command == COMMAND_MOUNT ? BELIEF_YES : BELIEF_NO;
    if (command == COMMAND_WRITE_PERMISSION || command == COMMAND_REVOKE_WRITE_PERMISSION)
        endpoint->permitted = command == COMMAND_WRITE_PERMISSION ? BELIEF_YES : BELIEF_NO;
}

static void update_cache(enum command command, int position, const uint8_t *block)
{
    if (command == COMMAND_WRITE_BLOCK && position >= 0)
        lines_patch(cache_lines(classic.cache),
                    (struct slice){(uint64_t)position, 0, CLASSIC_BLOCK_SIZE}, block);
    else if (command == COMMAND_WRITE_BLOCK || command == COMMAND_MOUNT ||
             command == COMMAND_UNMOUNT)
        session_empty_cache();
}

int session_op(struct endpoint *endpoint, uint32_t op, uint8_t *block)
{
    struct operation operation = op_decode(&endpoint->dialect, op);
    enum command command = operation.command;
    if (!block && (command == COMMAND_WRITE_BLOCK || command_returns_block(command)))
        return session_refuse(command == COMMAND_WRITE_BLOCK ? JBOD_BAD_WRITE : JBOD_BAD_READ);
    bool cached = classic.cache && endpoint == endpoint_in_use();
    if (cached && session_clean_cache())
        return -1;
    struct link *link = endpoint->link;
    int position = link ? classic_link_position(link) : local_position();
    int rc = link ? classic_link_op(link, op, block, &classic.failure)
                  : local_execute(&operation, block, &classic.failure);
    if (rc && rc != EIO)
        return session_fail(JBOD_NO_CONNECTION);
    update_beliefs(endpoint, command);
    if (rc) {
        jbod_error_t error = infer_error(endpoint, command);
        error_set(&classic.failure, EIO, "%s: %s", endpoint->target.address.text,
                  jbod_error_string((int)error));
        return session_fail(error);
    }
    if (cached)
        update_cache(command, position, block);
    return 0;
}

int session_command(enum command command, unsigned disk, unsigned block, uint8_t *payload)
{
    struct endpoint *endpoint = session_endpoint();
    return session_op(endpoint, op_encode(&endpoint->dialect, command, disk, block), payload);
}
