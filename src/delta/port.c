#include "delta/port.h"

#include "block/sums_codec.h"
#include "remote/remote.h"
#include "util/bytes.h"

#include <stdlib.h>

static int call_remote(struct port *port, const void *request, size_t size, void *reply,
                       size_t *reply_size, struct error *err)
{
    const struct remote_port *self = (struct remote_port *)port;
    return remote_call_layers(self->remote, request, size, reply, reply_size, self->dispensable,
                              err);
}

/* The server knows the volume from the connection. */
struct remote_port port_of_remote(struct block *remote, const atomic_bool *dispensable)
{
    return (struct remote_port){{.call = call_remote}, remote, dispensable};
}

int port_call(struct port *port, struct layer_request request, uint8_t *message, size_t body_size,
              void *reply, size_t *reply_size, struct error *err)
{
    size_t none = 0;
    request.volume = port->volume;
    layer_request_encode(&request, message);
    return port->call(port, message, LAYER_START_SIZE + body_size, reply,
                      reply_size ? reply_size : &none, err);
}

int port_order(struct port *port, struct layer_request request, struct error *err)
{
    uint8_t message[LAYER_START_SIZE];
    return port_call(port, request, message, 0, NULL, NULL, err);
}

int port_state(struct port *port, struct copy_layers *state, struct error *err)
{
    size_t size = STATE_START_SIZE + MAX_ANCHORS * ANCHOR_SIZE;
    uint8_t message[LAYER_START_SIZE], *reply = malloc(size);
    struct layer_request request = {.op = LAYER_STATE};
    *state = (struct copy_layers){0};
    int rc = reply ? port_call(port, request, message, 0, reply, &size, err) : FAIL_MEMORY(err);
    if (!rc)
        rc = copy_layers_decode(reply, size, state, err);
    free(reply);
    return rc;
}

int port_manifest(struct port *port, const struct id *digest, struct manifest *manifest,
                  struct error *err)
{
    uint8_t message[LAYER_START_SIZE], reply[MANIFEST_MAX_SIZE];
    size_t size = sizeof reply;
    struct layer_request request = {.op = LAYER_MANIFEST, .layer = *digest};
    if (port_call(port, request, message, 0, reply, &size, err))
        return err->code;
    struct id found = id_derive(reply, size);
    return id_equal(&found, digest) ? manifest_decode(reply, size, manifest, err)
                                    : FAIL(err, EPROTO, "a server sent another list of snapshots");
}

int port_propose(struct port *port, const struct manifest *manifest, unsigned flags,
                 struct error *err)
{
    uint8_t message[LAYER_START_SIZE + MANIFEST_MAX_SIZE];
    return port_call(port, (struct layer_request){.op = LAYER_PROPOSE, .flags = flags}, message,
                     manifest_encode(manifest, message + LAYER_START_SIZE), NULL, NULL, err);
}

int port_usage(struct port *port, const struct manifest *manifest, uint64_t *bytes,
               struct error *err)
{
    uint8_t message[LAYER_START_SIZE + MANIFEST_PLACES * ID_SIZE], reply[MANIFEST_PLACES * 8];
    uint8_t *body = message + LAYER_START_SIZE;
    size_t size = sizeof reply;
    EACH_SNAPSHOT (entry, manifest)
        put_bytes(&body, ID_SIZE, &entry->id);
    if (port_call(port, (struct layer_request){.op = LAYER_USAGE}, message,
                  manifest->count * ID_SIZE, reply, &size, err))
        return err->code;
    if (size != manifest->count * 8)
        return FAIL(err, EPROTO, "a server's figures are for other snapshots");
    const uint8_t *at = reply;
    for (size_t i = 0; i < manifest->count; i++)
        bytes[i] = min_u64(get_number(&at, 8), INT64_MAX);
    return 0;
}

static void add_run(struct parcel *parcel, struct run run)
{
    bool has_room = runs_append(parcel->runs, &parcel->count, BATCH_RUNS, run);
    assert(has_room);
    (void)has_room;
}

void parcel_add_block(struct parcel *parcel, uint64_t offset, struct block_sum sum,
                      const uint8_t *data)
{
    assert(parcel->blocks < BATCH_BLOCKS);
    add_run(parcel, (struct run){offset, SUM_BLOCK, false});
    parcel->sums[parcel->blocks] = sum;
    parcel->data[parcel->blocks++] = data;
}

void parcel_add_zeros(struct parcel *parcel, uint64_t offset, uint64_t length)
{
    add_run(parcel, (struct run){offset, length, true});
}

void parcel_pack(struct parcel *parcel)
{
    uint8_t *body = parcel->message + LAYER_START_SIZE, *at = body;
    runs_encode(parcel->runs, parcel->count, &at);
    sums_encode(parcel->sums, parcel->blocks);
    put_bytes(&at, parcel->blocks * EXT_SUM_SIZE, parcel->sums);
    for (size_t i = 0; i < parcel->blocks; i++)
        put_bytes(&at, SUM_BLOCK, parcel->data[i]);
    parcel->body_size = (size_t)(at - body);
}

int port_mend(struct port *port, const struct id *snapshot, struct parcel *parcel,
              struct error *err)
{
    struct layer_request request = {LAYER_MEND, .layer = *snapshot};
    parcel_pack(parcel);
    return port_call(port, request, parcel->message, parcel->body_size, NULL, NULL, err);
}
