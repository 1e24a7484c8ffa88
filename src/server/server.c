#include "server/connection.h"
#include "transport/local_socket.h"
#include "transport/tcp.h"
#include "util/parse.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

enum { DRAIN_GRACE_MS = 5000 };

static int open_only_jbod(const struct server_options *options, struct served **served,
                          struct error *err)
{
    int rc = served_open(&options->store, options->lease_ms, options->log, served, err);
    if (rc)
        return rc;
    (*served)->machine.needs_permission = options->dialect.framing == FRAMING_INFO5;
    if (!options->no_extension || store_is_classic((*served)->store))
        return 0;
    store_close((*served)->store);
    free(*served);
    return FAIL(err, EINVAL, "--no-extension serves only the classic geometry, 16 disks of 64K");
}

int server_open(const struct server_options *options, struct server **out, struct error *err)
{
    struct server *server = calloc(1, sizeof *server);
    if (!server)
        return FAIL_MEMORY(err);
    int rc = options->hooks ? 0 : open_only_jbod(options, &server->served, err);
    if (rc) {
        free(server);
        return rc;
    }
    server->options = *options;
    pthread_mutex_init(&server->reviving, NULL);
    pthread_mutex_init(&server->lock, NULL);
    pthread_cond_init(&server->connection_ended, NULL);
    list_init(&server->connections);
    *out = server;
    return 0;
}

void server_announce(const struct server *server, log_sink log)
{
    const struct store *store = server->served->store;
    if (store->is_new)
        log_line(log, "created a new, empty JBOD of %s in %s", size_format(store->block->size).text,
                 server->options.store.dir);
    else if (!store->durable && !store_is_classic(store))
        log_line(log, "the %s are in RAM and end with this process; --dir makes them durable",
                 size_format(store->block->size).text);
}

/* The caller holds the lock. */
static void dismiss(struct connection *connection, int how)
{
    ASSERT_LOCKED(&connection->server->lock);
    connection->dismissed = true;
    if (!connection->ended)
        shutdown(connection->stream.fd, how);
}

/* The caller holds the lock. Returns whether there were any. */
static bool dismiss_admitted(struct server *server)
{
    bool any = false;
    LIST_EACH (node, &server->connections) {
        struct connection *connection = CONTAINER_OF(node, struct connection, node);
        if (connection->admitted && !connection->ended) {
            dismiss(connection, SHUT_RDWR);
            any = true;
        }
    }
    return any;
}

/* A disk that was disconnected may have lost what was not flushed. So it comes back only after all
 * connections have ended, and under a new boot id, which makes a client send its writes again. */
static int admit(struct connection *connection, struct error *err)
{
    struct server *server = connection->server;
    int rc = 0;
    pthread_mutex_lock(&server->reviving);
    pthread_mutex_lock(&server->lock);
    if (server->served && store_is_down(server->served->store)) {
        while (dismiss_admitted(server))
            pthread_cond_wait(&server->connection_ended, &server->lock);
        server->served->boot = id_random();
        pthread_mutex_unlock(&server->lock);
        /* Clients that gave up while they waited here must not each cost an attempt. */
        rc = connection->dismissed || tcp_peer_has_left(connection->stream.fd, 0)
                 ? EPIPE
                 : store_revive(server->served->store, err);
        pthread_mutex_lock(&server->lock);
    }
    connection->admitted = !rc;
    pthread_mutex_unlock(&server->lock);
    pthread_mutex_unlock(&server->reviving);
    return rc;
}

static void *connection_main(void *argument)
{
    struct connection *connection = argument;
    struct server *server = connection->server;
    const struct address *peer = &connection->peer;
    struct error err;
    int rc = admit(connection, &err);
    if (!rc)
        rc = serve_classic(connection, &err);
    if (connection->holds_claim)
        claim_release(&connection->served->claim, connection->session);
    if (server->options.hooks)
        server->options.hooks->disconnect(connection);
    if (rc == EPIPE)
        log_line(server->options.transcript, "client closed connection");
    else if (rc)
        log_line(server->options.log, "client %s port %u: %s", peer->host, peer->port, err.text);
    log_line(server->options.transcript, "closing connection to %s port %u", peer->host,
             peer->port);
    pthread_mutex_lock(&server->lock);
    stream_close(&connection->stream);
    connection->ended = true;
    pthread_cond_broadcast(&server->connection_ended);
    pthread_mutex_unlock(&server->lock);
    return NULL;
}

/* Frees the connections that have ended and counts the rest. The caller holds the lock. */
static size_t reap(struct server *server)
{
    size_t left = 0;
    for (struct list *node = server->connections.next, *next; node != &server->connections;
         node = next) {
        struct connection *connection = CONTAINER_OF(node, struct connection, node);
        next = node->next;
        if (!connection->ended) {
            left++;
            continue;
        }
        pthread_join(connection->thread, NULL);
        list_remove(node);
        free(connection);
    }
    return left;
}

static bool has_current_session(struct connection *connection)
{
    struct served *served = connection->served;
    struct holder holder;
    uint64_t session = connection->session;
    return served && session &&
           (session == served->reader_session || session == claim_holder(&served->claim, &holder));
}

/* The oldest stranger goes first, then the oldest that has no current session. */
static struct connection *choose_victim(struct server *server)
{
    struct connection *victim = NULL;
    LIST_EACH (node, &server->connections) {
        struct connection *connection = CONTAINER_OF(node, struct connection, node);
        if (connection->dismissed || has_current_session(connection))
            continue;
        if (!connection->authenticated)
            return connection;
        victim = victim ? victim : connection;
    }
    return victim;
}

static int make_room(struct server *server, struct error *err)
{
    if (reap(server) < server->options.max_connections)
        return 0;
    struct connection *victim = choose_victim(server);
    if (victim) {
        log_line(server->options.log, "client %s port %u is dropped: the limit is %u connections",
                 victim->peer.host, victim->peer.port, server->options.max_connections);
        dismiss(victim, SHUT_RDWR);
        cond_wait_until(&server->connection_ended, &server->lock, now_ms() + 500);
    }
    if (reap(server) < server->options.max_connections)
        return 0;
    return FAIL(err, EBUSY, "the limit is %u connections", server->options.max_connections);
}

static int adopt(struct server *server, int fd, const struct address *peer, bool is_local,
                 struct error *err)
{
    struct connection *connection = malloc(sizeof *connection);
    if (!connection) {
        close(fd);
        return FAIL_MEMORY(err);
    }
    memset(connection, 0, offsetof(struct connection, stream.buffer));
    connection->server = server;
    connection->served = server->served;
    connection->right = server->served ? RIGHT_ADMIN : RIGHT_NONE;
    connection->peer = *peer;
    stream_init(&connection->stream, fd);
    connection->stream.is_local = is_local;
    log_line(server->options.transcript, "new client connection from %s port %u", peer->host,
             peer->port);
    pthread_mutex_lock(&server->lock);
    int rc = server->served ? store_wake(server->served->store, err) : 0;
    if (!rc)
        rc = make_room(server, err);
    if (!rc)
        rc = thread_start(&connection->thread, connection_main, connection, err);
    if (rc) {
        stream_close(&connection->stream);
        free(connection);
    } else {
        list_append(&server->connections, &connection->node);
    }
    pthread_mutex_unlock(&server->lock);
    return rc;
}

int server_adopt(struct server *server, int fd, const struct address *peer, struct error *err)
{
    return adopt(server, fd, peer, false, err);
}

int server_adopt_local(struct server *server, int fd, struct error *err)
{
    struct address peer;
    char host[64];
    snprintf(host, sizeof host, "localhost (pid %d)", (int)local_socket_peer(fd));
    address_set(&peer, host, 0);
    return adopt(server, fd, &peer, true, err);
}

int server_dial(void *server, int *fd, struct error *err)
{
    int pair[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
        return FAIL_ERRNO(err, "cannot make a socket pair");
    struct address peer;
    address_set(&peer, "localhost", 0);
    int rc = server_adopt(server, pair[1], &peer, err);
    if (rc)
        close(pair[0]);
    *fd = pair[0];
    return rc;
}

void server_dismiss(struct server *server,
                    bool (*is_meant)(void *context, struct connection *connection), void *context)
{
    pthread_mutex_lock(&server->lock);
    LIST_EACH (node, &server->connections) {
        struct connection *connection = CONTAINER_OF(node, struct connection, node);
        if (!connection->ended && is_meant(context, connection))
            dismiss(connection, SHUT_RDWR);
    }
    pthread_mutex_unlock(&server->lock);
}

static bool has_lost_its_key(void *context, struct connection *connection)
{
    const struct server_options *options = context;
    if (id_is_none(&connection->key) || psk_has(options->psk, &connection->key))
        return false;
    log_line(options->log, "client %s port %u is dropped: its key has left the key file",
             connection->peer.host, connection->peer.port);
    return true;
}

int server_reload_keys(struct server *server, struct error *err)
{
    const struct psk *psk = server->options.psk;
    assert(psk);
    int rc = psk_reload(psk, err);
    if (!rc)
        server_dismiss(server, has_lost_its_key, &server->options);
    return rc;
}

/* Lets connections finish the request in hand, and gives them a while to do so. */
static void wind_down(struct server *server, bool holder_too)
{
    int64_t deadline = now_ms() + DRAIN_GRACE_MS;
    bool waiting;
    do {
        waiting = false;
        LIST_EACH (node, &server->connections) {
            struct connection *connection = CONTAINER_OF(node, struct connection, node);
            if (connection->ended || (connection->holds_claim && !holder_too))
                continue;
            dismiss(connection, SHUT_RD);
            waiting = true;
        }
    } while (waiting && cond_wait_until(&server->connection_ended, &server->lock, deadline));
}

void server_drain(struct server *server)
{
    pthread_mutex_lock(&server->lock);
    /* The claim goes last: a client that loses it stops waiting for the replies on its lanes. */
    wind_down(server, false);
    wind_down(server, true);
    LIST_EACH (node, &server->connections) /* Clients that do not read their replies. */
        dismiss(CONTAINER_OF(node, struct connection, node), SHUT_RDWR);
    while (reap(server))
        pthread_cond_wait(&server->connection_ended, &server->lock);
    pthread_mutex_unlock(&server->lock);
    if (server->served)
        store_rest(server->served->store);
}

int server_close(struct server *server, struct error *err)
{
    server_drain(server);
    int rc = server->served ? served_close(server->served, err) : 0;
    free(server);
    return rc;
}
