#include "servers.h"

#include "../os/dice.h"
#include "../os/libc.h"
#include "../os/network.h"
#include "../os/trace.h"
#include "../paths.h"
#include "pool/pool.h"
#include "transport/tcp.h"

struct site site;

static void *server_main(void *argument)
{
    struct sim_server *server = argument;
    struct pool_options options = {
        .dir = POOL_DIRECTORY, .capacity = server->capacity, .is_witness = server->is_witness};
    struct server_options shared = DEFAULT_SERVER_OPTIONS;
    shared.lease_ms = cluster.plan.lease_ms;
    shared.log = paths_log;
    struct address address = server->address;
    struct pollfd listener = {.events = POLLIN};
    struct pool *pool;
    struct error err;
    bool is_new = !filesystem_find(server->host, POOL_DIRECTORY "/trash");
    if (tcp_listen(&address, false, &listener.fd, &err) ||
        pool_open(&options, &shared, &pool, &err)) {
        if (!is_new || !server->host->disk.full)
            violation("a server does not start: %s", err.text);
        process_kill(self->process);
        announce();
        return NULL;
    }
    server->listening = true;
    announce();
    while (sim_poll(&listener, 1, -1)) {
        int fd;
        if (!tcp_accept(listener.fd, &fd, &address, &err) &&
            server_adopt(pool_server(pool), fd, &address, &err))
            TRACE("refused: %s", err.text);
    }
    return NULL;
}

void server_start(struct sim_server *server)
{
    char name[16];
    snprintf(name, sizeof name, "server%d", server->host->number);
    if (server->host->off) {
        server->host->off = false;
        network_deliver_held();
    }
    server->process = process_new(server->host, name, NULL);
    thread_spawn(server->process, server_main, server);
}

void servers_add(unsigned pool)
{
    struct sim_server *server = &site.servers[site.count++];
    char host[24];
    *server = (struct sim_server){.host = network_host((int)site.count), .pool = pool};
    snprintf(host, sizeof host, "10.0.0.%u", site.count);
    address_set(&server->address, host, DEFAULT_PORT);
    site.lists[pool].items[site.lists[pool].count++] = server->address;
    server_start(server);
}

void servers_begin(unsigned count)
{
    cluster = (struct cluster){.director = self->process};
    cluster.plan = (struct plan){.lease_ms = 1000,
                                 .timeout_ms = ONE_OF(1000, 1000, 2000),
                                 .reconnect_ms = ONE_OF(0, 1000, 3000, 20000),
                                 .flush_odds = (unsigned)ONE_OF(3, 8),
                                 .fua_odds = (unsigned)ONE_OF(2, 6)};
    dice_fill(cluster.plan.hot_spots, sizeof cluster.plan.hot_spots);
    site.count = 0;
    site.lists[0].count = site.lists[1].count = 0;
    site.is_calm = true;
    site.note_crash = NULL;
    site.has_filled_a_disk = site.has_failed_a_sync = false;
    while (site.count < count)
        servers_add(0);
    TRACE("a pool of %u servers; timeout %d, reconnect %d", count, (int)cluster.plan.timeout_ms,
          (int)cluster.plan.reconnect_ms);
}

void servers_await_start(void)
{
    EACH_SERVER (server) {
        AWAIT(server->listening || !server->process->alive, 60 * SECOND);
        if (!server->listening && server->process->alive)
            violation("a server hangs as it starts");
    }
}

void server_kill(struct sim_server *server)
{
    if (site.note_crash && server->listening)
        site.note_crash(server, server->host->off);
    server->listening = false;
    process_kill(server->process);
}

void server_cut_power(struct sim_server *server)
{
    server->host->off = true;
    server_kill(server);
    filesystem_lose_power(server->host);
}

struct sim_server *any_server(void)
{
    return &site.servers[below(site.count)];
}

struct sim_server *server_on(const struct host *host)
{
    EACH_SERVER (server)
        if (server->host == host)
            return server;
    return NULL;
}
