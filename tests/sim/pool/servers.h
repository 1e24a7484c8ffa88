/* A pool's servers: the shipped pool behind a listener. The rest of the world is in cluster.h. */
#ifndef SIM_POOL_SERVERS_H
#define SIM_POOL_SERVERS_H

#include "../cluster.h"

#define POOL_DIRECTORY "/pool"

enum { MAX_SERVERS = 6, POOLS_AT_MOST = 2 };

struct sim_server {
    struct host *host;
    struct address address;
    struct process *process; /* The latest. */
    unsigned pool;           /* 0, or 1 for the second site. */
    bool listening, is_witness;
    uint64_t capacity;
};

extern struct site {
    struct sim_server servers[MAX_SERVERS];
    unsigned count;
    struct address_list lists[POOLS_AT_MOST];
    bool is_calm; /* Nothing has gone wrong since all was last seen clean. */
    /* A holder has opened its volume, in a try that `began` then. */
    void (*note_opening)(struct nbdkit *holder, moment began);
    bool has_filled_a_disk, has_failed_a_sync; /* In this schedule. */
    /* Optional: the server is about to die. */
    void (*note_crash)(const struct sim_server *server, bool loses_power);
} site;

#define EACH_SERVER(each)                                                                          \
    for (struct sim_server * (each) = site.servers; (each) < site.servers + site.count; (each)++)

/* Begins a schedule. The servers' options may be changed until the director next waits. */
void servers_begin(unsigned count);
/* Adds a server to a pool, in the same way. */
void servers_add(unsigned pool);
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
