/* A conversation with a pool server about its volumes, in JSON. It holds no claim, and stays broken
 * after its first failure. One thread at a time. */
#ifndef JBOD_LINK_POOL_LINK_H
#define JBOD_LINK_POOL_LINK_H

#include "link/target.h"
#include "util/json.h"

struct pool_link;

/* Gives what the server says of itself in `*hello`, which the caller releases. `cancel` is
 * optional, and applies until another is set. */
int pool_link_open(const struct target *target, const atomic_bool *cancel, struct pool_link **link,
                   json_object **hello, struct error *err);
void pool_link_set_cancel(struct pool_link *link, const atomic_bool *cancel);
/* From now on the server hears from this link several times in each lease, so its locks stay. */
int pool_link_start_heartbeats(struct pool_link *link, int64_t lease_ms, struct error *err);
void pool_link_close(struct pool_link *link);

/* Starts a request. `volume` is optional. */
json_object *pool_request(const char *operation, const struct id *volume);

/* Releases `request`, which may be NULL for want of memory. `reply` is optional. A refusal has the
 * server's code, and any other failure ENOTCONN. */
int pool_link_call(struct pool_link *link, json_object *request, json_object **reply,
                   struct error *err);

/* The same for a LAYER request. `*reply_size` is the room in `reply`, and becomes its size. One
 * that `is_quick` waits for no disk, and so gets a single timeout. */
int pool_link_call_layers(struct pool_link *link, const void *request, size_t size, void *reply,
                          size_t *reply_size, bool is_quick, struct error *err);

#endif
