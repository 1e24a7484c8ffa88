/* A way to send LAYER requests about one volume to one of its servers. A holder's goes through its
 * claimed remote, and a reader's through connections of its own. */
#ifndef JBOD_DELTA_PORT_H
#define JBOD_DELTA_PORT_H

#include "block/block.h"
#include "wire/extension.h"
#include "wire/layer.h"

struct port {
    /* `*reply_size` is the room in `reply`, and becomes its size. */
    int (*call)(struct port *port, const void *request, size_t size, void *reply,
                size_t *reply_size, struct error *err);
    struct id volume;
};

struct remote_port {
    struct port port;
    struct block *remote;
    const atomic_bool *dispensable; /* As in struct block_schedule. */
};

struct remote_port port_of_remote(struct block *remote, const atomic_bool *dispensable);

/* `message` has LAYER_START_SIZE bytes of room, and then the body. `reply_size` is optional. */
int port_call(struct port *port, struct layer_request request, uint8_t *message, size_t body_size,
              void *reply, size_t *reply_size, struct error *err);
/* For a request with neither a body nor a reply. */
int port_order(struct port *port, struct layer_request request, struct error *err);

/* The caller frees `state->anchors`. */
int port_state(struct port *port, struct copy_layers *state, struct error *err);
int port_manifest(struct port *port, const struct id *digest, struct manifest *manifest,
                  struct error *err);
int port_propose(struct port *port, const struct manifest *manifest, unsigned flags,
                 struct error *err);
/* Gives a figure for each of the manifest's entries. */
int port_usage(struct port *port, const struct manifest *manifest, uint64_t *bytes,
               struct error *err);

/* Blocks on their way to a PUT or a MEND. */
struct parcel {
    size_t count, blocks;
    struct run runs[BATCH_RUNS];
    struct block_sum sums[BATCH_BLOCKS];
    const uint8_t *data[BATCH_BLOCKS];
    size_t body_size;
    uint8_t message[EXT_MAX_TRANSFER];
};

/* In the order of their offsets. The bytes must last until the parcel is packed. */
void parcel_add_block(struct parcel *parcel, uint64_t offset, struct block_sum sum,
                      const uint8_t *data);
void parcel_add_zeros(struct parcel *parcel, uint64_t offset, uint64_t length);
/* Makes the message, which can then be sent to several ports. */
void parcel_pack(struct parcel *parcel);
/* Has the server put the parcel's blocks in place of damaged ones in that snapshot. */
int port_mend(struct port *port, const struct id *snapshot, struct parcel *parcel,
              struct error *err);

#endif
