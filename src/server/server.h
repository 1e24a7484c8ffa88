/* A JBOD server without its listener: it serves each socket that it is handed on a thread. */
#ifndef JBOD_SERVER_SERVER_H
#define JBOD_SERVER_SERVER_H

#include "store/store.h"
#include "transport/address.h"
#include "transport/psk.h"
#include "util/log.h"

enum { SERVER_MAX_CONNECTIONS = 128, DEFAULT_LEASE_MS = 10000, DEFAULT_HANDSHAKE_MS = 10000 };

struct pool_hooks;

struct server_options {
    struct store_options store;
    struct dialect dialect;
    const struct psk *psk;
    struct id local_socket; /* Its name, if the caller listens on one. */
    bool no_extension, verbose;
    int64_t lease_ms, handshake_ms;
    /* For a pool, which has no `store`; see connection.h. */
    const struct pool_hooks *hooks;
    void *pool;
    unsigned max_connections;
    log_sink log;        /* Failures and claims, which can come in floods. */
    log_sink transcript; /* Every connection and, if verbose, every command. */
};

#define DEFAULT_SERVER_OPTIONS                                                                     \
    ((struct server_options){.dialect = DEFAULT_DIALECT,                                           \
                             .max_connections = SERVER_MAX_CONNECTIONS,                            \
                             .lease_ms = DEFAULT_LEASE_MS,                                         \
                             .handshake_ms = DEFAULT_HANDSHAKE_MS})

struct server;

int server_open(const struct server_options *options, struct server **server, struct error *err);
/* Says so if the disks are new or large and volatile, which a typing mistake would explain. */
void server_announce(const struct server *server, log_sink log);
/* Takes ownership of `fd`, even on failure. */
int server_adopt(struct server *server, int fd, const struct address *peer, struct error *err);
/* The same for a connection to the local socket, which may only become a lane. */
int server_adopt_local(struct server *server, int fd, struct error *err);
/* Connects this process to `server`, a struct server, over a socket pair. */
int server_dial(void *server, int *fd, struct error *err);
/* Reads the key file again, and ends the connections whose key has gone. After a failure the old
 * keys stay in force. The server must have keys. */
int server_reload_keys(struct server *server, struct error *err);
/* Finishes the requests in flight and ends every connection and thread. Safe before fork. */
void server_drain(struct server *server);
/* Drains, flushes and frees. */
int server_close(struct server *server, struct error *err);

#endif
