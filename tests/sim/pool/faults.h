/* What can go wrong with a pool, and its end. */
#ifndef SIM_POOL_FAULTS_H
#define SIM_POOL_FAULTS_H

#include "servers.h"

/* The direction of a cut, or both. */
enum { REQUESTS = 1, REPLIES = 2, BOTH_WAYS = 3 };

/* From now on, requests and commands may fail. Each fault below calls this. */
void disturb(void);

void fault_kill_server(struct sim_server *server);
void fault_cut_power(struct sim_server *server);
void fault_pause_server(struct sim_server *server);
void fault_fill_disk(struct sim_server *server);
/* Its next sync that has anything to write. */
void fault_fail_sync(struct sim_server *server);
/* Only a server with a --capacity notices. */
void fault_reach_capacity(struct sim_server *server);
/* Between one client's host and a set of servers. */
void fault_cut(const struct host *client, unsigned servers, unsigned directions);
/* Between one server and every client. */
void fault_isolate(struct sim_server *server, unsigned directions);
/* The host falls silent until mend_network. The caller kills what runs there. */
void fault_switch_off(struct host *client);
/* Both ways mostly, and otherwise one. */
unsigned any_directions(void);

void mend_server(struct sim_server *server);
void mend_network(void);
/* The servers, the network, and holders that are paused. */
void mend_all(void);

#endif
