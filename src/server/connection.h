/* Internal to src/server and src/pool: one client connection, and the server state that all of them
 * share. */
#ifndef JBOD_SERVER_CONNECTION_H
#define JBOD_SERVER_CONNECTION_H

#include "server/served.h"
#include "server/server.h"
#include "util/json.h"
#include "util/list.h"
#include "wire/pool.h"

#define POOL_NEEDS_VOLUME                                                                          \
    "this is a pool server, which has volumes and no JBOD of its own; use pool= and volume=NAME, " \
    "with release 1.3 or later"

/* A session thus always begins over TCP, and no firewall rule can be got round. */
#define LOCAL_IS_FOR_LANES "the local socket takes only lanes of a session that began over TCP"

struct server {
    struct server_options options;
    struct served *served;    /* NULL on a pool server. */
    pthread_mutex_t reviving; /* Comes before `lock`. */
    pthread_mutex_t
        lock; /* Guards the list, and each connection's `admitted`, `ended` and `key`. */
    pthread_cond_t connection_ended;
    struct list connections; /* Oldest first. */
};

struct connection {
    struct list node;
    struct server *server;
    struct served *_Atomic served; /* On a pool server, NULL until it opens a volume. */
    _Atomic enum right right;      /* Over that JBOD. */
    void *visitor;                 /* What a pool keeps about it. */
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

/* What a pool does for its server. All are called on a connection's thread, with no lock held. */
struct pool_hooks {
    /* Sets the connection's `served` and `right`. */
    int (*open)(struct connection *connection, const struct id *volume, struct ext_opened *opened,
                struct error *err);
    /* Answers a POOL request. */
    int (*request)(struct connection *connection, const char *text, size_t size,
                   json_object **reply, struct error *err);
    /* Answers a LAYER request in place. The buffer has room for EXT_MAX_TRANSFER. If the connection
     * has opened a volume, it is inside the claim. */
    int (*layer)(struct connection *connection, uint8_t *buffer, size_t *size, struct error *err);
    /* The last call for a connection. It clears `served`. */
    void (*disconnect)(struct connection *connection);
    /* Stands in for store_change. */
    int (*change)(struct connection *connection, const struct id *writer,
                  const struct block_request *request, struct error *err);
    /* Adds what the pool knows to the answer to a heartbeat. It must not wait. */
    void (*amend_space)(struct connection *connection, bool is_in_demand, struct jbod_space *space);
};

/* Ends each connection for which `is_meant` is true. That is called with the server's lock held. */
void server_dismiss(struct server *server,
                    bool (*is_meant)(void *context, struct connection *connection), void *context);

/* Others look at a connection's `served` under the server's lock, and it must not be freed then. */
static inline void connection_set_served(struct connection *connection, struct served *served,
                                         enum right right)
{
    pthread_mutex_lock(&connection->server->lock);
    connection->served = served;
    connection->right = right;
    pthread_mutex_unlock(&connection->server->lock);
}

/* Each serves until the connection ends, and returns why it did. Every connection starts with
 * classic packets. */
int serve_classic(struct connection *connection, struct error *err);
int serve_extension(struct connection *connection, struct error *err);

#endif
