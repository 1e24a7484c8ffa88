/* The classic command state machine: mount state, write permission and position. */
#ifndef JBOD_SERVER_MACHINE_H
#define JBOD_SERVER_MACHINE_H

#include "store/store.h"

#include <stdatomic.h>

/* Only the holder of the claim may change it. */
struct machine {
    struct store *store;
    bool needs_permission, permitted;
    atomic_bool mounted;
    unsigned disk, block;
};

/* `in` is the request's block or NULL; `out` receives the reply's. A refused command fails with
 * EINVAL and no message; any other error comes from the store. */
int machine_execute(struct machine *machine, const struct id *client,
                    const struct operation *operation, const uint8_t *in,
                    uint8_t out[CLASSIC_BLOCK_SIZE], struct error *err);
/* Mounting erases RAM disks, as on a vendor server, and never durable ones. */
int machine_mount(struct machine *machine, struct error *err);

#endif
