#include "commands.h"

#include "array/create.h"
#include "os/dice.h"
#include "os/heap.h"
#include "os/trace.h"
#include "paths.h"

#include <inttypes.h>

struct array_report last_status;

static void ignore_progress(uint64_t done, uint64_t total)
{
    (void)done, (void)total;
}

static void *create_main(void *unused)
{
    struct address_list members = {0};
    EACH_JBOD (jbod)
        if (jbod->is_member)
            members.items[members.count++] = jbod->address;
    struct create_options options = {.target.timeout_ms = cluster.plan.timeout_ms,
                                     .members = &members,
                                     .level = cluster.plan.level,
                                     .chunk = cluster.plan.chunk,
                                     .size = cluster.plan.size,
                                     .progress = ignore_progress};
    struct array_shape shape;
    uint64_t size;
    struct error err;
    if (array_create(&options, &shape, &size, &err))
        violation("create fails: %s", err.text);
    process_exit();
    announce();
    return unused;
}

void create_array(void)
{
    struct process *process = process_new(nbdkit_host(0), "jbodctl", NULL);
    thread_spawn(process, create_main, NULL);
    AWAIT(!process->alive, 60 * SECOND);
    if (process->alive)
        violation("create hangs");
}

int command_status(struct order *order)
{
    struct array_report *report = world_alloc_dirty(sizeof *report);
    unsigned held = 0;
    EACH_JBOD (jbod)
        held |= (unsigned)jbod->held << jbod->host->number;
    struct scrub_record scrub;
    stack_report(order->nbdkit->stack, report, &scrub);
    for (const struct member_report *row = report->members; row < report->members + report->count;
         row++) {
        const struct jbod *jbod = jbod_named_in(row->address);
        TRACE("status: %s is %s in mirror %d. %s", row->address, row->state, row->mirror,
              row->detail);
        if (held >> jbod->host->number & jbod->held && cluster.forked_since == NEVER &&
            order->nbdkit->view->superseded == NEVER &&
            (!strcmp(row->state, "active") || !strcmp(row->state, "resyncing")))
            violation("a failed member is back without an add: %s", row->address);
    }
    memcpy(&last_status, report,
           (size_t)((char *)&report->members[report->count] - (char *)report));
    heap_free(report);
    return 0;
}

int command_fail(struct order *order)
{
    struct jbod *jbod = order->jbod;
    TRACE("jbodctl fail %s", jbod->address.text);
    suspect(jbod);
    jbod->may_be_held = true;
    int rc = stack_fail(order->nbdkit->stack, &jbod->address, &order->err);
    jbod->held |= !rc && cluster.forked_since == NEVER;
    return rc;
}

int command_remove(struct order *order)
{
    TRACE("jbodctl remove %s", order->jbod->address.text);
    suspect(order->jbod);
    order->jbod->held = false;
    return stack_remove(order->nbdkit->stack, &order->jbod->address, &order->err);
}

/* From here on a start must name it, whatever becomes of the command. */
static void enlist(struct jbod *jbod)
{
    suspect(jbod);
    jbod->listing = jbod->listing == UNLISTED ? AS_SERVER : jbod->listing;
    jbod->involved = jbod->was_added = true;
    jbod->held = jbod->has_left = false;
}

int command_add(struct order *order)
{
    struct jbod *jbod = order->jbod, *old = order->other;
    TRACE("jbodctl %s %s%s%s", old ? "replace" : "add", old ? old->address.text : "",
          order->force ? " --force " : " ", jbod->address.text);
    enlist(jbod);
    if (old)
        suspect(old);
    struct stack *stack = order->nbdkit->stack;
    bool has_moved;
    return old ? stack_replace(stack, &old->address, &jbod->address, order->force, &has_moved,
                               &order->err)
               : stack_add(stack, &jbod->address, order->force, &order->err);
}

int command_follow(struct order *order)
{
    bool has_moved;
    TRACE("jbodctl replace %s %s", order->old.text, order->jbod->address.text);
    int rc = stack_replace(order->nbdkit->stack, &order->old, &order->jbod->address, false,
                           &has_moved, &order->err);
    return rc || has_moved ? rc : FAIL(&order->err, EEXIST, "it is rebuilt as a new member");
}

int command_grow(struct order *order)
{
    struct address_list newcomers = {0};
    if (order->other) {
        enlist(order->other);
        newcomers.items[newcomers.count++] = order->other->address;
    }
    struct block *top = order->nbdkit->stack->device.top;
    uint64_t size = one_in(3) ? top->size + (1 + below(8)) * (uint64_t)PAGE : 0;
    TRACE("jbodctl grow %s to %" PRIu64, newcomers.items[0].text, size);
    cluster.plan.has_plain_layout &= cluster.plan.level != LEVEL_LINEAR;
    int rc = stack_grow(order->nbdkit->stack, &newcomers, size, order->force, &order->err);
    order->nbdkit->must_grow_again =
        rc && (order->nbdkit->must_grow_again || strstr(order->err.text, "grow again"));
    model_note_size(order->nbdkit->view, top->size);
    return rc;
}

static void note_finding(void *context, const char *finding)
{
    (void)context;
    paths_log(finding);
}

static void note_loss(void *context, uint64_t offset, uint64_t length)
{
    (void)context;
    TRACE("scrub: unreadable %" PRIu64 "+%" PRIu64, offset, length);
}

static bool goes_on(void *context, uint64_t done, uint64_t total)
{
    (void)context, (void)done, (void)total;
    return !self->process->terminating;
}

int command_scrub(struct order *order)
{
    TRACE("jbodctl scrub%s", order->force ? " --repair" : "");
    struct scrub_request request = {order->force, .found = note_finding, .found_lost = note_loss,
                                    .progress = goes_on};
    struct scrub_totals scrub;
    int rc = stack_scrub(order->nbdkit->stack, &request, &scrub, &order->err);
    if (!rc && scrub.mismatched > scrub.repaired)
        rc = FAIL(&order->err, EILSEQ, "%" PRIu64 " bytes differ", scrub.mismatched);
    return rc;
}
