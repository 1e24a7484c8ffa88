#include "volume/mailbox.h"

#include "link/pool_link.h"

#include <stdlib.h>

/* Several, so that a long scrub does not hold up status. A thread starts when it is first needed.
 */
enum { HANDLERS = 4, IDLE_MS = 3600 * 1000 };

struct handler {
    struct mailbox *mailbox;
    struct routine routine;
    bool is_busy; /* The rest says where its call waits. */
    struct address server;
    uint64_t session;
};

struct mailbox {
    struct control_subject subject;
    atomic_bool stopping;
    pthread_mutex_t lock; /* Guards each handler's `is_busy`, and the start of its thread. */
    struct handler handlers[HANDLERS];
};

static bool tell_server(void *link, json_object *message)
{
    json_object *request = pool_request("tell", NULL);
    struct error ignored; /* The server lets the caller know that the answer was cut off. */
    json_put(request, "message", message);
    return !pool_link_call(link, request, NULL, &ignored);
}

static void carry_out(struct mailbox *mailbox, struct pool_link *link, json_object *order)
{
    struct control_caller caller = {tell_server, link, &mailbox->stopping};
    struct control_request request;
    struct error err;
    tell_server(link, control_request_read(order, &request, &err)
                          ? control_refusal(&err)
                          : control_execute(&mailbox->subject, &request, &caller));
}

/* After a failure the next heartbeat announces the call again. */
static void fetch_call(const struct handler *handler)
{
    struct mailbox *mailbox = handler->mailbox;
    struct target target = mailbox->subject.stack->options->target;
    struct pool_link *link;
    struct error ignored;
    json_object *reply;
    target.address = handler->server;
    if (pool_link_open(&target, &mailbox->stopping, &link, &reply, &ignored))
        return;
    json_object_put(reply);
    json_object *request = pool_request("fetch", &target.volume);
    json_put_number(request, "session", handler->session);
    if (!pool_link_call(link, request, &reply, &ignored) &&
        json_field(reply, "request", json_type_object))
        carry_out(mailbox, link, json_field(reply, "request", json_type_object));
    json_object_put(reply);
    pool_link_close(link);
}

static int64_t attend(void *argument)
{
    struct handler *handler = argument;
    pthread_mutex_t *lock = &handler->mailbox->lock;
    pthread_mutex_lock(lock);
    bool has_call = handler->is_busy;
    pthread_mutex_unlock(lock);
    if (!has_call)
        return IDLE_MS;
    fetch_call(handler);
    pthread_mutex_lock(lock);
    handler->is_busy = false;
    pthread_mutex_unlock(lock);
    return IDLE_MS;
}

static void announce_call(void *context, const struct address *server, uint64_t session)
{
    struct mailbox *mailbox = context;
    struct handler *handler = mailbox->handlers;
    struct error ignored;
    pthread_mutex_lock(&mailbox->lock);
    while (handler < mailbox->handlers + HANDLERS && handler->is_busy)
        handler++;
    if (handler < mailbox->handlers + HANDLERS && !mailbox->stopping &&
        (handler->routine.running || !routine_start(&handler->routine, &ignored))) {
        handler->is_busy = true;
        handler->server = *server;
        handler->session = session;
        routine_wake(&handler->routine);
    }
    pthread_mutex_unlock(&mailbox->lock);
}

int mailbox_open(const struct control_subject *subject, struct mailbox **out, struct error *err)
{
    struct mailbox *mailbox = calloc(1, sizeof *mailbox);
    if (!mailbox)
        return FAIL_MEMORY(err);
    mailbox->subject = *subject;
    pthread_mutex_init(&mailbox->lock, NULL);
    for (size_t i = 0; i < HANDLERS; i++) {
        mailbox->handlers[i].mailbox = mailbox;
        routine_init(&mailbox->handlers[i].routine, attend, &mailbox->handlers[i]);
    }
    subject->stack->writer.call_context = mailbox;
    subject->stack->writer.on_call = announce_call;
    *out = mailbox;
    return 0;
}

void mailbox_stop(struct mailbox *mailbox)
{
    if (!mailbox)
        return;
    pthread_mutex_lock(&mailbox->lock);
    mailbox->stopping = true;
    pthread_mutex_unlock(&mailbox->lock);
    for (size_t i = 0; i < HANDLERS; i++)
        routine_stop(&mailbox->handlers[i].routine);
}

void mailbox_close(struct mailbox *mailbox)
{
    mailbox_stop(mailbox);
    free(mailbox);
}
