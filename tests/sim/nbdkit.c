#include "nbdkit.h"

#include "load.h"
#include "os/dice.h"
#include "os/heap.h"
#include "os/trace.h"
#include "paths.h"
#include "snapshot/snapshots.h"

#include <inttypes.h>

#define PATIENCE (120 * SECOND)

static void note_if_too_small(const char *text)
{
    if (strstr(text, " is too small"))
        jbod_named_in(text)->is_too_small = true;
}

static void note_line(const char *line)
{
    struct nbdkit *nbdkit = self->process->program;
    nbdkit->complained_at_shutdown |= strstr(line, "at shutdown") != NULL;
    const char *leaver = strstr(line, " is removed") ? line : strstr(line, "has replaced");
    if (leaver)
        jbod_named_in(leaver)->has_left = true;
    note_if_too_small(line);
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
    model_ended(nbdkit->view);
}

/* While there are two histories, any start may settle on either. */
static void allow_for_fork(struct nbdkit *nbdkit)
{
    if (cluster.forked_since != NEVER)
        model_accept_loss(cluster.forked_since, nbdkit->view);
}

/* A start cannot flush its predecessor's writes on a disk that has failed a sync. */
static void allow_for_failed_sync(struct nbdkit *nbdkit)
{
    EACH_JBOD (jbod)
        if (jbod->involved && jbod->host->disk.sync_has_failed && cluster.plan.copies < 2)
            nbdkit->view->flushes_at_start = false;
}

static void serve(struct nbdkit *nbdkit)
{
    allow_for_fork(nbdkit);
    allow_for_failed_sync(nbdkit);
    if (nbdkit->view->opened == NEVER)
        model_opened(nbdkit->view);
    else {
        model_resumed(nbdkit->view);
        paths_count(TALLY_RESUMPTIONS);
    }
    model_note_size(nbdkit->view, nbdkit->stack->device.top->size);
    TRACE("serves");
    nbdkit->serving = true;
    if (!nbdkit->view->read_only)
        cluster.newest = nbdkit;
    announce();
    load_connect(nbdkit);
    while (nbdkit->connections || nbdkit->commands || nbdkit->backups)
        wait_for(nbdkit, NEVER);
    moment start = model_now();
    stack_finish(nbdkit->stack);
    if (!nbdkit->complained_at_shutdown)
        model_stopped_cleanly(nbdkit->view, start);
}

static void note_refusal(const struct nbdkit *nbdkit, const struct error *err)
{
    note_if_too_small(err->text);
    paths_log(err->text);
    if (nbdkit->must_resume_since > cluster.disturbed_at && err->code == ENOTRECOVERABLE)
        violation("needless failure: only nbdkit was killed, yet it %s", err->text);
}

static int stack_snapshots(struct nbdkit *nbdkit, struct error *err)
{
    struct mdadm_device *device = &nbdkit->stack->device;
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
    int rc = stack_open(&nbdkit->options, &nbdkit->stack, &err);
    if (!rc)
        rc = stack_start(nbdkit->stack, &err);
    if (!rc && cluster.plan.has_snapshots)
        rc = stack_snapshots(nbdkit, &err);
    cluster.refusal = rc ? err : (struct error){0};
    if (rc)
        note_refusal(nbdkit, &err);
    else
        serve(nbdkit);
    nbdkit->serving = false;
    block_close(nbdkit->snapshots);
    stack_close(nbdkit->stack);
    TRACE("exits");
    model_ended(nbdkit->view);
    process_exit();
    announce();
    return NULL;
}

static void choose_options(struct nbdkit *nbdkit)
{
    struct stack_options *options = &nbdkit->options;
    options->target.timeout_ms = cluster.plan.timeout_ms;
    options->reconnect_ms = cluster.plan.reconnect_ms;
    options->cache_size = (uint64_t)ONE_OF(0, 0, 0, 8, 64, 64, 64, 512) * KIB;
    options->write_back = options->cache_size && one_in(2);
    options->read_only = nbdkit->view->read_only;
    options->retain_size = (uint64_t)ONE_OF(0, 8, 64, 2048, 2048) * KIB;
    options->resync_rate =
        (uint64_t)(cluster.plan.classic ? 0 : ONE_OF(0, 0, 0, 0, 0, 0, 24, 8) * KIB);
    options->log = note_line;
    options->event = note_event;
    EACH_JBOD (jbod) {
        struct address_list *list =
            jbod->listing == AS_SPARE ? &options->spares : &options->servers;
        if (jbod->listing != UNLISTED)
            list->items[list->count++] = jbod->address;
    }
    nbdkit->view->write_back = options->write_back;
    nbdkit->view->retains = options->retain_size;
    nbdkit->view->flushes_at_start = options->retain_size || cluster.plan.copies > 1;
}

/* They are too large to clear, and the product needs only their start to be. */
static struct handover *new_handover(unsigned slot)
{
    static struct handover handovers[NBDKIT_HOSTS];
    return memset(&handovers[slot], 0, offsetof(struct handover, slots));
}

static void launch(struct nbdkit *nbdkit, unsigned slot)
{
    bool read_only = nbdkit->view->read_only;
    struct process *process = nbdkit->process = process_new(nbdkit_host(slot), "", nbdkit);
    snprintf(process->name, sizeof process->name, "%s%d", read_only ? "reader" : "writer",
             process->pid % 100);
    process->only_reads = read_only;
    cluster.started_after_crash |= cluster.has_crashed && !read_only;
    EACH_JBOD (jbod)
        nbdkit->saw_damage |= jbod->damaged;
    for (unsigned i = 0; i < NBDKIT_HOSTS; i++) {
        struct nbdkit *other = cluster.nbdkits[i];
        if (!is_alive(other) || other->deposed)
            continue;
        suspect(NULL);
        other->challenged |= !read_only;
        nbdkit->challenged |= !other->view->read_only;
    }
    if (cluster.orphan && cluster.orphan->process->host == process->host)
        cluster.orphan = NULL;
    else if (cluster.orphan)
        cluster.orphan->challenged |= !read_only;
    TRACE("start %s on host %d: cache %" PRIu64 "%s, retain %" PRIu64 ", rate %" PRIu64,
          process->name, process->host->number, nbdkit->options.cache_size,
          nbdkit->options.write_back ? ", write-back" : "", nbdkit->options.retain_size,
          nbdkit->options.resync_rate);
    thread_spawn(process, nbdkit_main, nbdkit);
    cluster.nbdkits[slot] = nbdkit;
}

struct nbdkit *nbdkit_start(unsigned slot, bool read_only)
{
    struct nbdkit *nbdkit = world_alloc(sizeof *nbdkit);
    nbdkit->view = world_alloc(sizeof *nbdkit->view);
    nbdkit->view->read_only = read_only;
    choose_options(nbdkit);
    if (cluster.plan.supervised && !read_only)
        nbdkit->options.handover = new_handover(slot);
    model_opening(nbdkit->view);
    launch(nbdkit, slot);
    return nbdkit;
}

struct nbdkit *nbdkit_restart(const struct nbdkit *killed)
{
    struct nbdkit *nbdkit = world_alloc(sizeof *nbdkit);
    nbdkit->options = killed->options;
    nbdkit->view = killed->view;
    nbdkit->challenged = killed->challenged;
    nbdkit->has_failed_a_request = true;
    TRACE("the NBD client of %s is handed over", killed->process->name);
    model_resuming(nbdkit->view);
    launch(nbdkit, (unsigned)(killed->process->host - nbdkit_host(0)));
    return nbdkit;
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
    model_ended(nbdkit->view);
    process_kill(nbdkit->process);
    cluster.has_crashed = true;
    if (nbdkit->options.handover && nbdkit->view->opened != NEVER && !nbdkit->view->split)
        cluster.orphan = nbdkit;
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
    if (order->rc) {
        TRACE("the command fails: %s", order->err.text);
        note_if_too_small(order->err.text);
    }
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
