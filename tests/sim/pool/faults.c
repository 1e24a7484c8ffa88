#include "faults.h"

#include "../nbdkit.h"
#include "../os/dice.h"
#include "../os/network.h"
#include "../os/trace.h"

void disturb(void)
{
    site.is_calm = false;
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++)
        if (cluster.nbdkits[slot])
            cluster.nbdkits[slot]->challenged = true;
}

static void begin(const char *fault, const struct sim_server *server)
{
    TRACE("%s %s", fault, server->process->name);
    disturb();
}

void fault_kill_server(struct sim_server *server)
{
    begin("kill", server);
    server_kill(server);
}

void fault_cut_power(struct sim_server *server)
{
    begin("cut the power of", server);
    server_cut_power(server);
}

void fault_pause_server(struct sim_server *server)
{
    begin("pause", server);
    if (server->process->alive && !server->process->paused)
        threads_pause(server->process);
}

void fault_fill_disk(struct sim_server *server)
{
    begin("fill the disk of", server);
    server->host->disk.full = true;
    server->host->disk.freed = 0;
    site.has_filled_a_disk = true;
}

void fault_fail_sync(struct sim_server *server)
{
    begin("fail a sync of", server);
    server->host->disk.next_sync_fails = true;
    site.has_failed_a_sync = true;
}

void fault_reach_capacity(struct sim_server *server)
{
    begin("use up the capacity of", server);
    server->host->disk.excess = server->capacity;
}

void fault_cut(const struct host *client, unsigned servers, unsigned directions)
{
    static const char *const NAMES[] = {"", "its requests", "its replies", "both ways"};
    TRACE("cut host %d off from servers 0x%x: %s", client->number,
          servers & ((1U << site.count) - 1), NAMES[directions]);
    disturb();
    EACH_SERVER (server) {
        if (servers & server_bit(server) && directions & REQUESTS)
            network_cut(client, server->host);
        if (servers & server_bit(server) && directions & REPLIES)
            network_cut(server->host, client);
    }
}

void fault_isolate(struct sim_server *server, unsigned directions)
{
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++)
        fault_cut(nbdkit_host(slot), server_bit(server), directions);
}

void fault_switch_off(struct host *client)
{
    TRACE("switch off host %d", client->number);
    disturb();
    client->off = true;
}

unsigned any_directions(void)
{
    return (unsigned)ONE_OF(REQUESTS, REPLIES, BOTH_WAYS, BOTH_WAYS);
}

void mend_server(struct sim_server *server)
{
    TRACE("mend %s", server->process->name);
    /* It would not measure its closed members again, and only a restart ends a failed sync. */
    if (server->host->disk.excess || server->host->disk.sync_has_failed)
        server_kill(server);
    server->host->disk = (struct disk_health){0};
    if (server->process->paused)
        threads_resume(server->process, false);
    if (!server->process->alive)
        server_start(server);
}

void mend_network(void)
{
    TRACE("mend the network");
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++) {
        nbdkit_host(slot)->off = false;
        EACH_SERVER (server) {
            network_mend(server->host, nbdkit_host(slot));
            network_mend(nbdkit_host(slot), server->host);
        }
    }
    network_deliver_held();
}

void mend_all(void)
{
    EACH_SERVER (server)
        mend_server(server);
    mend_network();
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++)
        nbdkit_resume(cluster.nbdkits[slot]);
    servers_await_start();
}
