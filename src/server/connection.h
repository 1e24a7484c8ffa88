/* Internal to src/server: one client connection, and the server state that all of them share. */
#ifndef JBOD_SERVER_CONNECTION_H
#define JBOD_SERVER_CONNECTION_H

#include "server/claim.h"
#include "server/machine.h"
#include "server/server.h"
#include "util/list.h"

struct server {
    struct server_options options;
    struct store *store;
    struct machine machine;
    struct claim claim;
    struct id boot;
    uint64_t reader_session;  /* Shared by all clients of a read-only server. */
    pthread_mutex_t reviving; /* Comes before `lock`. */
    pthread_mutex_t
        lock; /* Guards the list, and each connection's `admitted`, `ended` and `key`. */
    pthread_cond_t connection_ended;
    struct list connections; /* Oldest first. */
};

struct connection {
    struct list node;
    struct server *server;
    struct address peer;
    pthread_t thread;
    bool admitted, ended;
    struct id key;             /* The fingerprint of its TLS key, or zeros. */
    atomic_bool dismissed;     /* It is to end after the request in hand. */
    atomic_bool authenticated; /* It has made an offer, and any TLS handshake. */
    _Atomic uint64_t session;
    atomic_bool holds_claim; /* As opposed to being a lane or a reader. */
    struct stream stream;    /* Last, as its buffer is not cleared. */
};

/* Each serves until the connection ends, and returns why it did. Every connection starts with
 * classic packets. */
int serve_classic(struct connection *connection, struct error *err);
int serve_extension(struct connection *connection, struct error *err);

#endif
