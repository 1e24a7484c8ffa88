/* A pool's servers: the shipped pool behind a listener. The rest of the world is in cluster.h. */
#ifndef SIM_POOL_SERVERS_H
#define SIM_POOL_SERVERS_H

#include "../cluster.h"

#define POOL_DIRECTORY "/pool"

enum { MAX_SERVERS = 4 };

struct sim_server {
    struct host *host;
    struct address address;
    struct process *process; /* The latest. */
    bool listening, is_witness;
    uint64_t capacity;
};

extern struct site {
    struct sim_server servers[MAX_SERVERS];
    unsigned count;
    struct address_list list;
    bool is_calm; /* Nothing has gone wrong since all was last seen clean. */
} site;

#define EACH_SERVER(each)                                                                          \
    for (struct sim_server * (each) = site.servers; (each) < site.servers + site.count; (each)++)

/* Begins a schedule. The servers' options may be changed until the director next waits. */
void servers_begin(unsigned count);
void server_start(struct sim_server *server);
/* Waits until each server that is alive listens. */
void servers_await_start(void);
void server_kill(struct sim_server *server);
void server_cut_power(struct sim_server *server);

struct sim_server *any_server(void);
/* NULL if the host is a client's. */
struct sim_server *server_on(const struct host *host);

static inline unsigned server_bit(const struct sim_server *server)
{
    return 1U << (server - site.servers);
}

#endif
