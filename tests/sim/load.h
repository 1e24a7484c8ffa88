/* NBD connections: requests of every kind, each told to the model. */
#ifndef SIM_LOAD_H
#define SIM_LOAD_H

#include "cluster.h"

/* In nbdkit's process. They end when it is terminating. */
void load_connect(struct nbdkit *nbdkit);
/* Has every nbdkit make about that many requests. */
void load_burst(unsigned requests);

/* How much of the export the model sees. */
uint64_t load_size(const struct nbdkit *nbdkit);

/* For a thread of nbdkit's, as its first connection. */
int load_flush(struct nbdkit *nbdkit, struct error *err);
int load_read(struct nbdkit *nbdkit, uint64_t offset, uint64_t length, struct error *err);

int load_change(struct nbdkit *nbdkit, struct block_request request, struct error *err);
/* A write or a trim, with FUA. */
int load_rewrite(struct nbdkit *nbdkit, uint64_t offset, uint64_t length, struct error *err);

#endif
