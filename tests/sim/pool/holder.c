#include "holder.h"

#include "../load.h"
#include "../os/dice.h"
#include "../os/heap.h"
#include "../os/trace.h"
#include "../paths.h"
#include "disks.h"
#include "volume/mailbox.h"
#include "volume/open.h"

#include <inttypes.h>

struct holder_program {
    struct nbdkit nbdkit;
    unsigned pool;
    const char *name;
    bool stands_by;
    struct mailbox *mailbox;
};

static void note_line(const char *line)
{
    struct nbdkit *nbdkit = self->process->program;
    nbdkit->complained_at_shutdown |= strstr(line, "at shutdown") != NULL;
    paths_log(line);
}

static void note_event(enum event event, const char *member)
{
    struct nbdkit *nbdkit = self->process->program;
    paths_event(event, member);
    if (event != EVENT_DEPOSED)
        return;
    if (!nbdkit->challenged)
        violation("a holder is deposed, though nothing went wrong");
    paths_log("a holder is deposed");
    nbdkit->deposed = true;
    model_ended(nbdkit->view);
    announce();
}

/* The plugin has this loop too. Sets `*began` to the start of the last try. */
static int open_volume(struct holder_program *program, moment *began, struct error *err)
{
    struct nbdkit *nbdkit = &program->nbdkit;
    int64_t pause =
        one_in(8) ? 100 * MS : 600 * MS; /* Its own is the first, but tries are costly. */
    for (;; rest(pause + below((uint64_t)pause))) {
        *began = model_now();
        int rc = volume_open_by_name(&site.lists[program->pool], program->name, &nbdkit->options,
                                     &nbdkit->stack, err);
        if (!rc)
            return 0;
        paths_log(err->text);
        cluster.refusal = *err;
        if (!program->stands_by || self->process->terminating)
            return rc;
    }
}

static void serve(struct holder_program *program)
{
    struct nbdkit *nbdkit = &program->nbdkit;
    TRACE("serves");
    nbdkit->serving = true;
    announce();
    load_connect(nbdkit);
    while (nbdkit->connections || nbdkit->commands)
        wait_for(nbdkit, NEVER);
    mailbox_stop(program->mailbox);
    moment start = model_now();
    stack_finish(nbdkit->stack);
    if (!nbdkit->complained_at_shutdown)
        model_stopped_cleanly(nbdkit->view, start);
}

static void *holder_main(void *argument)
{
    struct holder_program *program = argument;
    struct nbdkit *nbdkit = &program->nbdkit;
    struct error err;
    moment began;
    if (!open_volume(program, &began, &err)) {
        site.note_opening(nbdkit, began);
        if (mailbox_open(&(struct control_subject){.stack = nbdkit->stack}, &program->mailbox,
                         &err) ||
            stack_start(nbdkit->stack, &err))
            violation("an open volume does not start: %s", err.text);
        serve(program);
    }
    nbdkit->serving = false;
    stack_close(nbdkit->stack);
    mailbox_close(program->mailbox);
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
    options->cache_size = (uint64_t)ONE_OF(0, 0, 64) * KIB;
    options->write_back = options->cache_size && one_in(3);
    options->retain_size = (uint64_t)ONE_OF(0, 64, 64) * KIB;
    options->log = note_line;
    options->event = note_event;
    nbdkit->view->write_back = options->write_back;
    nbdkit->view->retains = nbdkit->view->flushes_at_start = options->retain_size;
}

static bool find_free_host(unsigned *slot)
{
    for (unsigned i = 0, first = below(NBDKIT_HOSTS); i < NBDKIT_HOSTS; i++) {
        *slot = (first + i) % NBDKIT_HOSTS;
        if (!is_alive(cluster.nbdkits[*slot]) && !nbdkit_host(*slot)->off)
            return true;
    }
    return false;
}

struct nbdkit *holder_start_in(unsigned pool, const char *name, bool stands_by)
{
    unsigned slot;
    if (!find_free_host(&slot))
        return NULL;
    struct holder_program *program = world_alloc(sizeof *program);
    struct nbdkit *nbdkit = &program->nbdkit;
    program->pool = pool;
    program->name = name;
    program->stands_by = stands_by;
    nbdkit->view = world_alloc(sizeof *nbdkit->view);
    nbdkit->challenged = !site.is_calm;
    choose_options(nbdkit);
    struct process *process = nbdkit->process = process_new(nbdkit_host(slot), "", nbdkit);
    snprintf(process->name, sizeof process->name, "holder%d", process->pid % 100);
    TRACE("start %s of %s on host %d: cache %" PRIu64 "%s, retain %" PRIu64 "%s", process->name,
          name, process->host->number, nbdkit->options.cache_size,
          nbdkit->options.write_back ? ", write-back" : "", nbdkit->options.retain_size,
          stands_by ? ", standing by" : "");
    thread_spawn(process, holder_main, program);
    return cluster.nbdkits[slot] = nbdkit;
}

struct nbdkit *holder_start(const char *name, bool stands_by)
{
    return holder_start_in(0, name, stands_by);
}

struct nbdkit *any_holder(void)
{
    struct nbdkit *chosen = NULL;
    uint32_t seen = 0;
    EACH_HOLDER (holder)
        if (is_serving(holder) && !holder->deposed && one_in(++seen))
            chosen = holder;
    return chosen;
}

unsigned holder_pool(const struct nbdkit *holder)
{
    return CONTAINER_OF(holder, struct holder_program, nbdkit)->pool;
}

const char *holder_volume_name(const struct nbdkit *holder)
{
    return CONTAINER_OF(holder, struct holder_program, nbdkit)->name;
}

static void check_no_needless_failure(const struct nbdkit *holder)
{
    if (holder->has_failed_a_request && !holder->challenged)
        violation("needless failure: nothing went wrong, yet %s failed a request",
                  holder->process->name);
}

void holder_kill(struct nbdkit *holder)
{
    check_no_needless_failure(holder);
    nbdkit_kill(holder);
}

void holder_stop(struct nbdkit *holder)
{
    nbdkit_resume(holder);
    nbdkit_terminate(holder);
    nbdkit_await_end(holder);
    check_no_needless_failure(holder);
}

static int use_everything(struct order *order)
{
    struct nbdkit *holder = order->nbdkit;
    if (load_read(holder, 0, load_size(holder), &order->err) ||
        load_rewrite(holder, 0, PAGE, &order->err))
        return order->err.code;
    return load_flush(holder, &order->err);
}

static int write_a_page(struct order *order)
{
    return load_rewrite(order->nbdkit, (uint64_t)below(4) * PAGE, PAGE, &order->err);
}

void holder_write(struct nbdkit *holder, int64_t limit)
{
    if (!is_serving(holder))
        return;
    const struct order *order = nbdkit_order((struct order){.run = write_a_page, .nbdkit = holder});
    AWAIT(order->done, limit);
}

static int flush(struct order *order)
{
    return load_flush(order->nbdkit, &order->err);
}

void holder_report_losses(struct nbdkit *holder)
{
    nbdkit_await_order(nbdkit_order((struct order){.run = flush, .nbdkit = holder}));
}

int holder_check(struct nbdkit *holder, struct error *err)
{
    holder_report_losses(holder);
    check_no_needless_failure(holder);
    struct order *order = nbdkit_order((struct order){.run = use_everything, .nbdkit = holder});
    int rc = nbdkit_await_order(order);
    *err = order->err;
    return rc;
}

static struct array_report status;

static int take_status(struct order *order)
{
    array_report(order->nbdkit->stack->array, &status);
    return 0;
}

static void update_status(struct nbdkit *holder)
{
    nbdkit_await_order(nbdkit_order((struct order){.run = take_status, .nbdkit = holder}));
}

static bool is_copy_in_service(const struct member_report *row)
{
    return !row->is_witness &&
           (!strcmp(row->state, "active") || !strcmp(row->state, "unreachable"));
}

bool holder_relies_on(struct nbdkit *holder, struct sim_server *server)
{
    update_status(holder);
    for (const struct member_report *row = status.members; row < status.members + status.count;
         row++)
        if (is_copy_in_service(row) && strcmp(row->address, server->address.text) != 0)
            return false;
    return true;
}

bool holder_is_left_behind(struct nbdkit *holder)
{
    struct label newest;
    if (!disks_newest_label(&holder->options.target.volume, NULL, &newest) ||
        newest.writer == holder->stack->writer.name)
        return false;
    update_status(holder);
    for (size_t i = 0; i < status.count; i++)
        for (size_t j = 0; j < newest.roster_size; j++)
            if (id_equal(&status.members[i].server, &newest.roster[j].server))
                return false;
    return true;
}

bool holder_is_shut_out(struct nbdkit *holder)
{
    if (!holder->challenged || !holder->has_failed_a_request)
        return false;
    bool is_shut_out = false;
    update_status(holder);
    for (const struct member_report *row = status.members; row < status.members + status.count;
         row++)
        if (is_copy_in_service(row) &&
            !(is_shut_out = strstr(row->detail, "another client has written")))
            break;
    return is_shut_out;
}

bool holder_is_clean(struct nbdkit *holder)
{
    update_status(holder);
    return status.state == HEALTH_CLEAN;
}
