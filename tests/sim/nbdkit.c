#include "nbdkit.h"

#include "load.h"
#include "os/dice.h"
#include "os/heap.h"
#include "os/trace.h"
#include "paths.h"
#include "snapshot/snapshots.h"

#include <inttypes.h>

#define PATIENCE (120 * SECOND)

static void note_line(const char *line)
{
    struct nbdkit *nbdkit = self->process->program;
    nbdkit->complained_at_shutdown |= strstr(line, "at shutdown") != NULL;
    const char *leaver = strstr(line, " is removed") ? line : strstr(line, "has replaced");
    if (leaver)
        jbod_named_in(leaver)->has_left = true;
    paths_log(line);
}

static void note_event(enum event event, const char *member)
{
    struct nbdkit *nbdkit = self->process->program;
    paths_event(event, member);
    if (event != EVENT_DEPOSED)
        return;
    if (!nbdkit->challenged)
        violation("a writer is deposed, though no other has started");
    nbdkit->deposed = true;
    model_ended(&nbdkit->view);
}

/* While there are two histories, any start may settle on either. */
static void allow_for_fork(struct nbdkit *nbdkit)
{
    if (cluster.forked_since != NEVER)
        model_accept_loss(cluster.forked_since, &nbdkit->view);
}

static void serve(struct nbdkit *nbdkit)
{
    allow_for_fork(nbdkit);
    model_opened(&nbdkit->view);
    TRACE("serves");
    nbdkit->serving = true;
    if (!nbdkit->view.read_only)
        cluster.newest = nbdkit;
    announce();
    load_connect(nbdkit);
    while (nbdkit->connections || nbdkit->commands || nbdkit->backups)
        wait_for(nbdkit, NEVER);
    moment start = model_now();
    volume_finish(nbdkit->volume);
    if (!nbdkit->complained_at_shutdown)
        model_stopped_cleanly(&nbdkit->view, start);
}

static int stack_snapshots(struct nbdkit *nbdkit, struct error *err)
{
    struct mdadm_device *device = &nbdkit->volume->device;
    struct snapshot_options options = {"/snapshots", note_line, note_event};
    int rc = snapshots_open(device->top, &options, &nbdkit->snapshots, err);
    if (!rc)
        device->top = nbdkit->snapshots;
    return rc;
}

static void *nbdkit_main(void *argument)
{
    struct nbdkit *nbdkit = argument;
    struct error err;
    allow_for_fork(nbdkit);
    int rc = volume_open(&nbdkit->options, &nbdkit->volume, &err);
    if (!rc)
        rc = volume_start(nbdkit->volume, &err);
    if (!rc && cluster.plan.has_snapshots)
        rc = stack_snapshots(nbdkit, &err);
    cluster.refusal = rc ? err : (struct error){0};
    if (rc)
        paths_log(err.text);
    else
        serve(nbdkit);
    nbdkit->serving = false;
    block_close(nbdkit->snapshots);
    volume_close(nbdkit->volume);
    TRACE("exits");
    model_ended(&nbdkit->view);
    process_exit();
    announce();
    return NULL;
}

static void choose_options(struct nbdkit *nbdkit)
{
    struct volume_options *options = &nbdkit->options;
    options->target.timeout_ms = cluster.plan.timeout_ms;
    options->reconnect_ms = cluster.plan.reconnect_ms;
    options->cache_size = (uint64_t)ONE_OF(0, 0, 0, 8, 64, 64, 64, 512) * KIB;
    options->write_back = options->cache_size && one_in(2);
    options->log = note_line;
    options->event = note_event;
    EACH_JBOD (jbod) {
        struct address_list *list =
            jbod->listing == AS_SPARE ? &options->spares : &options->servers;
        if (jbod->listing != UNLISTED)
            list->items[list->count++] = jbod->address;
    }
    nbdkit->view.write_back = options->write_back;
    nbdkit->view.retains = true;
}

struct nbdkit *nbdkit_start(unsigned slot, bool read_only)
{
    struct nbdkit *nbdkit = world_alloc(sizeof *nbdkit);
    nbdkit->process = process_new(nbdkit_host(slot), "", nbdkit);
    snprintf(nbdkit->process->name, sizeof nbdkit->process->name, "%s%d",
             read_only ? "reader" : "writer", nbdkit->process->pid % 100);
    nbdkit->process->only_reads = nbdkit->view.read_only = read_only;
    choose_options(nbdkit);
    EACH_JBOD (jbod)
        nbdkit->saw_damage |= jbod->damaged;
    for (unsigned i = 0; i < NBDKIT_HOSTS; i++) {
        struct nbdkit *other = cluster.nbdkits[i];
        if (!is_alive(other) || other->deposed)
            continue;
        suspect(NULL);
        other->challenged |= !read_only;
        nbdkit->challenged |= !other->view.read_only;
    }
    TRACE("start %s on host %d: cache %" PRIu64 "%s", nbdkit->process->name,
          nbdkit_host(slot)->number, nbdkit->options.cache_size,
          nbdkit->options.write_back ? ", write-back" : "");
    model_opening(&nbdkit->view);
    thread_spawn(nbdkit->process, nbdkit_main, nbdkit);
    return cluster.nbdkits[slot] = nbdkit;
}

void nbdkit_await_start(struct nbdkit *nbdkit)
{
    AWAIT(nbdkit->serving || !is_alive(nbdkit), PATIENCE);
    if (!nbdkit->serving && is_alive(nbdkit))
        violation("nbdkit hangs as it starts");
}

void nbdkit_terminate(struct nbdkit *nbdkit)
{
    TRACE("terminate %s", nbdkit->process->name);
    nbdkit->process->terminating = true;
    wake_all(nbdkit->process, &nbdkit->budget);
}

void nbdkit_await_end(struct nbdkit *nbdkit)
{
    AWAIT(!is_alive(nbdkit), PATIENCE);
    if (is_alive(nbdkit))
        violation("nbdkit hangs as it stops");
}

void nbdkit_kill(struct nbdkit *nbdkit)
{
    TRACE("kill %s", nbdkit->process->name);
    model_ended(&nbdkit->view);
    process_kill(nbdkit->process);
}

void nbdkit_resume(struct nbdkit *nbdkit)
{
    if (!is_alive(nbdkit) || !nbdkit->process->paused)
        return;
    TRACE("resume %s", nbdkit->process->name);
    cluster.disturbed_at = now;
    threads_resume(nbdkit->process, nbdkit->suspended);
    nbdkit->suspended = false;
}

static void *command_main(void *argument)
{
    struct order *order = argument;
    order->rc = order->run(order);
    if (order->rc)
        TRACE("the command fails: %s", order->err.text);
    order->done = true;
    order->nbdkit->commands--;
    wake_all(self->process, order->nbdkit);
    announce();
    return NULL;
}

struct order *nbdkit_order(struct order model)
{
    struct order *order = world_alloc(sizeof *order);
    *order = model;
    order->nbdkit->commands++;
    thread_spawn(order->nbdkit->process, command_main, order);
    return order;
}

int nbdkit_await_order(struct order *order)
{
    AWAIT(order->done, PATIENCE);
    if (!order->done)
        violation("a command hangs, though nothing is wrong any more");
    return order->rc;
}
