/* A reader's connections to one copy. One of them, the keeper's, pins the snapshot and is pinged,
 * so that the server knows of the reader and the reader of the server. The rest carry the requests.
 *
 *     down --the keeper pins the snapshot--> up --any connection breaks--> down
 *
 * While it is down, requests fail at once with ENOTCONN, so a hung server delays few of them. */
#ifndef JBOD_VOLUME_READER_PORT_H
#define JBOD_VOLUME_READER_PORT_H

#include "delta/port.h"
#include "link/pool_link.h"
#include "util/thread.h"

enum { MAX_IDLE_LINKS = 16 };

struct reader_port {
    struct port port;
    struct target target;
    struct id snapshot;
    bool is_named; /* The server is told who reads, and refuses a delete. */
    struct routine keeper;
    struct pool_link *pin; /* The keeper's. */

    atomic_bool is_down;
    pthread_mutex_t lock; /* Guards the rest. */
    struct error trouble;
    size_t idle_count;
    struct pool_link *idle[MAX_IDLE_LINKS];
};

/* The keeper's first step decides whether it is up. `target` has the address and the volume. */
void reader_port_init(struct reader_port *port, const struct target *target,
                      const struct id *snapshot, bool is_named);
/* The keeper's step, which may also be called before its thread is started. */
int64_t reader_port_keep(void *port);
/* Its code is 0 while the port is up. */
struct error reader_port_trouble(struct reader_port *port);
void reader_port_close(struct reader_port *port);

#endif
