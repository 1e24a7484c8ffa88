#include "jbod.h"

#include "os/dice.h"
#include "os/libc.h"
#include "os/network.h"
#include "os/trace.h"
#include "paths.h"
#include "server/server.h"
#include "transport/tcp.h"

#define DIRECTORY "/jbod"
/* How long after its last change a JBOD has settled, and how long a part of a busy one may take. */
#define IDLE_WINDOW (4 * SECOND)
#define BUSY_WINDOW (35 * SECOND)

static void note_crash(const struct jbod *jbod);
static void note_blank_verdict(struct jbod *jbod);

static void log_of_store(const char *line)
{
    EACH_JBOD (jbod)
        if (jbod->process == self->process && strstr(line, "seems to be blank"))
            note_blank_verdict(jbod);
    paths_log(line);
}

static void *server_main(void *argument)
{
    struct jbod *jbod = argument;
    struct server_options options = DEFAULT_SERVER_OPTIONS;
    options.store = (struct store_options){.dir = DIRECTORY,
                                           .disks = jbod->wanted_disks,
                                           .grow = jbod->wanted_disks > cluster.plan.disks,
                                           .disk_size = cluster.plan.disk_size,
                                           .log = log_of_store};
    options.store.no_checksums = cluster.plan.sums_vary && one_in(2);
    options.no_extension = cluster.plan.classic;
    options.lease_ms = cluster.plan.lease_ms;
    options.log = paths_log;
    struct address address = jbod->address;
    struct pollfd listener = {.events = POLLIN};
    struct server *server;
    struct error err;
    if (tcp_listen(&address, false, &listener.fd, &err) || server_open(&options, &server, &err)) {
        const struct disk_health *disk = &jbod->host->disk;
        if (disk->full || disk->failing || disk->sync_has_failed) {
            /* It stays down until it is mended. */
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
    if (jbod->host->disk.failing || jbod->host->disk.sync_has_failed)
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

static uint64_t end_of_pages(const struct jbod *jbod)
{
    return HEADER_SIZE + jbod->disks * cluster.plan.disk_size;
}

static bool is_damaged(const struct jbod *jbod, uint64_t offset)
{
    const struct inode *image = jbod->damaged ? jbod_image(jbod, &offset) : NULL;
    return image && inode_was_damaged(image, offset);
}

unsigned jbod_damaged_pages(const struct jbod *jbod, void (*visit)(uint64_t offset))
{
    unsigned count = 0;
    for (uint64_t at = 0; jbod->damaged && at < end_of_pages(jbod); at += PAGE) {
        if (!is_damaged(jbod, at))
            continue;
        count++;
        if (visit)
            visit(cluster.plan.level ? at : at - header_size(jbod));
    }
    return count;
}

/* Where the export shows byte `offset` of a mirror's data. */
static uint64_t export_offset(unsigned mirror, uint64_t offset)
{
    uint64_t chunk = cluster.plan.chunk ? cluster.plan.chunk : cluster.mirror_size;
    return (offset / chunk * cluster.mirrors + mirror) * chunk + offset % chunk;
}

/* In whichever mirror the JBOD is. */
static void distrust(uint64_t offset)
{
    for (uint64_t at = 0; !cluster.plan.has_plain_layout && at < MAX_EXPORT; at += PAGE)
        model_distrust(at);
    offset -= cluster.data_offset;
    for (unsigned i = 0; i < cluster.mirrors && offset < cluster.mirror_size; i++)
        model_distrust(export_offset(i, offset));
}

/* A server announces a change before it touches the disk, and may crash between the two. */
static bool client_changed_since(const struct jbod *jbod, uint64_t at, int64_t since)
{
    uint64_t offset = at - (cluster.plan.level ? 0 : header_size(jbod)) - cluster.data_offset;
    for (unsigned i = 0; i < cluster.mirrors && offset < cluster.mirror_size; i++)
        if (model_changed_since(export_offset(i, offset), since))
            return true;
    return false;
}

/* Whether a page less than a sixteenth of the JBOD from `at` has been changed since then. */
static bool is_near_change(const struct jbod *jbod, uint64_t at, int64_t since)
{
    uint64_t pages = max_u64(jbod->disks * cluster.plan.disk_size / PAGE / 16, 1);
    uint64_t reach = (pages - 1) * PAGE;
    for (uint64_t near = at - min_u64(at, reach); near <= at + reach; near += PAGE) {
        uint64_t offset = near;
        const struct inode *image = jbod_image(jbod, &offset);
        if (image &&
            (inode_last_attempt(image, offset) >= since || client_changed_since(jbod, near, since)))
            return true;
    }
    return false;
}

static bool has_settled(const struct jbod *jbod)
{
    return jbod_is_well(jbod) && now - jbod->mended_at >= IDLE_WINDOW &&
           now - filesystem_last_change(jbod->host) >= IDLE_WINDOW;
}

void jbods_await_settling(void)
{
    rest(2 * IDLE_WINDOW);
    EACH_JBOD (jbod)
        if (has_settled(jbod))
            jbod->settled_at = now;
}

/* Checksums cannot tell damage from a torn write in what may have been changing at a crash: blocks
 * of zeros, and those near a recent change. docs/checksums.md states that window. */
static void note_crash(const struct jbod *jbod)
{
    filesystem_end_mischief(jbod->host);
    if (!jbod->damaged || has_settled(jbod))
        return;
    /* A server that is unwell may have been unable to settle anything. */
    int64_t since = jbod->settled_at;
    if (jbod_is_well(jbod) && now - jbod->mended_at >= BUSY_WINDOW && now - BUSY_WINDOW > since)
        since = now - BUSY_WINDOW;
    for (uint64_t at = 0; at < end_of_pages(jbod); at += PAGE) {
        uint64_t offset = at;
        const struct inode *image = jbod_image(jbod, &offset);
        if (is_damaged(jbod, at) &&
            (inode_may_be_zeros(image, offset) || is_near_change(jbod, at, since)))
            distrust(cluster.plan.level ? at : at - header_size(jbod));
    }
}

/* A hole in the sentinel's block looks like a blank disk. A first write that the crash dropped is
 * then unreadable, and not zeros; see docs/checksums.md. */
static void note_blank_verdict(struct jbod *jbod)
{
    for (uint64_t at = 0; jbod->damaged && at < end_of_pages(jbod); at += PAGE) {
        uint64_t offset = at;
        const struct inode *image = jbod_image(jbod, &offset);
        if (!image || is_damaged(jbod, at) || inode_last_attempt(image, offset) <= jbod->settled_at)
            continue;
        uint8_t bytes[PAGE];
        inode_read(image, offset, PAGE, bytes);
        jbod->disbelieved_pages += is_all_zero(bytes, PAGE);
    }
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
           !disk->delay && !disk->next_sync_fails && !disk->sync_has_failed;
}

void jbod_mend(struct jbod *jbod)
{
    if (jbod_is_well(jbod))
        return;
    TRACE("mend %s", jbod->process->name);
    cluster.disturbed_at = jbod->mended_at = now;
    /* Only a restart ends a failed sync, or accounts for data that was written without its sum. */
    struct disk_health *disk = &jbod->host->disk;
    if ((disk->failing || disk->sync_has_failed) && jbod->process->alive) {
        jbod_terminate(jbod);
        *disk = (struct disk_health){.failing = disk->failing,
                                     .sync_has_failed = disk->sync_has_failed};
    } else {
        *disk = (struct disk_health){0};
    }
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
    disk->failing = disk->sync_has_failed = false;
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
