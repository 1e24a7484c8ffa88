#include "jbod.h"

#include "os/dice.h"
#include "os/libc.h"
#include "os/network.h"
#include "os/trace.h"
#include "paths.h"
#include "server/server.h"
#include "transport/tcp.h"

#define DIRECTORY "/jbod"
#define UNVERIFIED_WINDOW (4 * SECOND)

static void note_crash(const struct jbod *jbod);

static void *server_main(void *argument)
{
    struct jbod *jbod = argument;
    struct server_options options = DEFAULT_SERVER_OPTIONS;
    options.store = (struct store_options){.dir = DIRECTORY,
                                           .disks = jbod->wanted_disks,
                                           .grow = jbod->wanted_disks > cluster.plan.disks,
                                           .disk_size = cluster.plan.disk_size,
                                           .log = paths_log};
    options.store.no_checksums = cluster.plan.sums_vary && one_in(2);
    options.no_extension = cluster.plan.classic;
    options.lease_ms = cluster.plan.lease_ms;
    options.log = paths_log;
    struct address address = jbod->address;
    struct pollfd listener = {.events = POLLIN};
    struct server *server;
    struct error err;
    if (tcp_listen(&address, false, &listener.fd, &err) || server_open(&options, &server, &err)) {
        if (jbod->host->disk.full ||
            jbod->host->disk.failing) { /* It stays down until it is mended. */
            process_kill(self->process);
            announce();
            return NULL;
        }
        violation("a server does not start: %s", err.text);
    }
    jbod->listening = true;
    jbod->disks = (unsigned)options.store.disks;
    announce();
    while (sim_poll(&listener, 1, -1) && !self->process->terminating) {
        int fd;
        if (!tcp_accept(listener.fd, &fd, &address, &err) &&
            server_adopt(server, fd, &address, &err))
            TRACE("refused: %s", err.text);
    }
    sim_close(listener.fd);
    jbod->host->disk.spared = self; /* So that a stop can be clean after failed writes. */
    if (server_close(server, &err))
        TRACE("%s", err.text);
    if (jbod->host->disk.failing)
        note_crash(jbod);
    jbod->host->disk.spared = NULL;
    TRACE("exits");
    process_exit();
    announce();
    return NULL;
}

void jbod_start(struct jbod *jbod)
{
    char name[16];
    snprintf(name, sizeof name, "server%d", jbod->host->number);
    if (jbod->host->off) {
        jbod->host->off = false;
        network_deliver_held();
    }
    jbod->listening = false;
    jbod->process = process_new(jbod->host, name, NULL);
    thread_spawn(jbod->process, server_main, jbod);
}

void jbod_await_start(struct jbod *jbod)
{
    AWAIT(jbod->listening, 60 * SECOND);
    if (!jbod->listening)
        violation("a server hangs as it starts");
}

void jbod_terminate(struct jbod *jbod)
{
    jbod->process->terminating = true;
    if (jbod->host->listener)
        wake_all(jbod->process, jbod->host->listener);
}

static uint64_t header_size(const struct jbod *jbod)
{
    const struct inode *description = filesystem_find(jbod->host, DIRECTORY "/jbod.json");
    char text[PAGE] = "";
    if (description)
        inode_read(description, 0, sizeof text - 1, text);
    return strstr(text, "\"header_size\": 16384") ? HEADER_SIZE : 0;
}

unsigned jbod_damaged_pages(const struct jbod *jbod, void (*visit)(uint64_t offset))
{
    unsigned count = 0;
    for (uint64_t at = 0; jbod->damaged && at < HEADER_SIZE + jbod->disks * cluster.plan.disk_size;
         at += PAGE) {
        uint64_t offset = at;
        const struct inode *image = jbod_image(jbod, &offset);
        if (!image || !inode_was_damaged(image, offset))
            continue;
        count++;
        if (visit)
            visit(cluster.plan.level ? at : at - header_size(jbod));
    }
    return count;
}

/* In whichever mirror the JBOD is. */
static void distrust(uint64_t offset)
{
    uint64_t chunk = cluster.plan.chunk ? cluster.plan.chunk : cluster.mirror_size;
    for (uint64_t at = 0; !cluster.plan.has_plain_layout && at < MAX_EXPORT; at += PAGE)
        model_distrust(at);
    offset -= cluster.data_offset;
    for (unsigned i = 0; i < cluster.mirrors && offset < cluster.mirror_size; i++)
        model_distrust((offset / chunk * cluster.mirrors + i) * chunk + offset % chunk);
}

/* Checksums cannot tell damage from a torn write in what was changing just before a crash. */
static void note_crash(const struct jbod *jbod)
{
    filesystem_end_mischief(jbod->host);
    if (!jbod_is_well(jbod) || now - jbod->mended_at < UNVERIFIED_WINDOW ||
        now - filesystem_last_change(jbod->host) < UNVERIFIED_WINDOW)
        jbod_damaged_pages(jbod, distrust);
}

void jbod_kill(struct jbod *jbod)
{
    note_crash(jbod);
    jbod->listening = false;
    process_kill(jbod->process);
}

void jbod_cut_power(struct jbod *jbod)
{
    note_crash(jbod);
    jbod->host->off = true;
    jbod->listening = false;
    process_kill(jbod->process);
    filesystem_lose_power(jbod->host);
}

bool jbod_answers(const struct jbod *jbod, const struct host *from)
{
    return jbod->process->alive && !jbod->process->paused && network_joins(jbod->host, from);
}

bool jbod_is_well(const struct jbod *jbod)
{
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++)
        if (!jbod_answers(jbod, nbdkit_host(slot)))
            return false;
    const struct disk_health *disk = &jbod->host->disk;
    return !jbod->process->terminating && !disk->hung && !disk->full && !disk->failing &&
           !disk->delay;
}

void jbod_mend(struct jbod *jbod)
{
    if (jbod_is_well(jbod))
        return;
    TRACE("mend %s", jbod->process->name);
    cluster.disturbed_at = jbod->mended_at = now;
    /* Only a restart ends a failed sync, or accounts for data that was written without its sum. */
    bool must_restart = jbod->host->disk.failing && jbod->process->alive;
    if (must_restart)
        jbod_terminate(jbod);
    jbod->host->disk = (struct disk_health){.failing = must_restart};
    wake_all(jbod->process, &jbod->host->disk);
    if (jbod->process->paused)
        threads_resume(jbod->process, false);
    for (unsigned slot = 0; slot < NBDKIT_HOSTS; slot++) {
        network_mend(jbod->host, nbdkit_host(slot));
        network_mend(nbdkit_host(slot), jbod->host);
    }
    AWAIT(!jbod->process->alive || !jbod->process->terminating, 60 * SECOND);
    if (jbod->process->alive && jbod->process->terminating)
        violation("a server hangs as it stops");
    jbod->host->disk.failing = false;
    if (!jbod->process->alive)
        jbod_start(jbod);
}

void jbod_enlarge(struct jbod *jbod)
{
    TRACE("enlarge %s", jbod->process->name);
    suspect(jbod);
    jbod->wanted_disks++;
    jbod->is_too_small = false;
    jbod_terminate(jbod);
    jbod_mend(jbod);
}

struct inode *jbod_image(const struct jbod *jbod, uint64_t *offset)
{
    uint64_t header = header_size(jbod);
    if (*offset < header)
        return filesystem_find(jbod->host, DIRECTORY "/jbod.header");
    *offset -= header;
    char path[48];
    snprintf(path, sizeof path, DIRECTORY "/disk%02u.raw",
             (unsigned)(*offset / cluster.plan.disk_size));
    *offset %= cluster.plan.disk_size;
    return filesystem_find(jbod->host, path);
}

struct inode *jbod_sums(const struct jbod *jbod)
{
    return filesystem_find(jbod->host, DIRECTORY "/jbod.sums");
}
