/* Classic commands on a server's store. */
#ifndef JBOD_SERVER_MACHINE_H
#define JBOD_SERVER_MACHINE_H

#include "server/rules.h"
#include "store/store.h"

/* `in` is the request's block or NULL; `out` receives the reply's. A refused command fails with
 * EINVAL and no message; any other error comes from the store. */
int machine_execute(struct machine *machine, const struct id *client,
                    const struct operation *operation, const uint8_t *in,
                    uint8_t out[CLASSIC_BLOCK_SIZE], struct error *err);
/* Mounting erases RAM disks, as on a vendor server, and never durable ones. */
int machine_mount(struct machine *machine, struct error *err);

#endif
