/* Carries an operator's request to a volume's holder, which may be on a host that the operator
 * cannot reach. Both connect to the server, which checks their rights:
 *
 *     jbodctl                 server                     holder
 *        |---- call ----------->|                           |
 *        |                      |-- a heartbeat's answer -->|   "there is a call"
 *        |                      |<-------- fetch -----------|   on a connection of its own
 *        |---- await ---------->|<-------- tell ------------|   progress, and last the result
 *
 * A call lasts until both connections have let go of it. When one does, the other is told. */

#include "pool/internal.h"

#include <stdlib.h>

enum {
    AWAIT_MS = 250,
    MAX_REQUEST_SIZE = 4096,
    MAX_MESSAGE_SIZE = 256 * KIB,
    MAX_QUEUED_SIZE = 256 * KIB, /* Beyond that, the holder waits for the caller. */
};

struct call {
    struct list node;
    struct id volume;
    uint64_t session; /* Of the holder that it is for. */
    json_object *request, *messages;
    size_t queued_size;
    bool has_caller, has_holder, was_fetched;
};

/* Anything that is not listed here needs an admin. */
static enum right right_for(const char *command)
{
    static const char *const FOR_WRITERS[] = {"snapshot", "take", "retry", "suspend-writeback",
                                              "resume-writeback"};
    for (size_t i = 0; i < COUNT_OF(FOR_WRITERS); i++)
        if (strcmp(command, FOR_WRITERS[i]) == 0)
            return RIGHT_WRITE;
    return strcmp(command, "status") == 0 ? RIGHT_READ : RIGHT_ADMIN;
}

static size_t size_of(json_object *object)
{
    size_t size = SIZE_MAX;
    return object && json_object_to_json_string_length(object, JSON_C_TO_STRING_PLAIN, &size)
               ? size
               : SIZE_MAX;
}

/* json-c does not count references atomically, so no object is shared between threads. */
static json_object *copy_of(json_object *object)
{
    json_object *copy = NULL;
    return json_object_deep_copy(object, &copy, NULL) ? NULL : copy;
}

/* Tells the volume's heartbeats how many calls wait. */
static void count_waiting(struct pool *pool, const struct id *volume)
{
    struct entry *entry = catalog_find(pool, volume);
    unsigned waiting = 0;
    LIST_EACH (node, &pool->calls) {
        const struct call *call = CONTAINER_OF(node, struct call, node);
        waiting += !call->was_fetched && id_equal(&call->volume, volume);
    }
    if (entry)
        entry->calls = waiting;
}

/* `own` is a visitor's made_call or fetched_call. */
static void let_go(struct pool *pool, struct call **own, bool as_caller)
{
    struct call *call = *own;
    if (!call)
        return;
    *own = NULL;
    *(as_caller ? &call->has_caller : &call->has_holder) = false;
    pthread_cond_broadcast(&pool->changed);
    if (call->has_caller || call->has_holder)
        return;
    list_remove(&call->node);
    count_waiting(pool, &call->volume);
    json_object_put(call->request);
    json_object_put(call->messages);
    free(call);
}

void relay_release(struct pool *pool, struct visitor *visitor)
{
    ASSERT_LOCKED(&pool->lock);
    let_go(pool, &visitor->made_call, true);
    let_go(pool, &visitor->fetched_call, false);
}

/* Gives the session of the volume's holder, which may be 0. The caller holds `lock`. */
static int find_holder(struct pool_request *request, enum right needed, uint64_t *session,
                       struct error *err)
{
    struct holder holder;
    const struct entry *entry = catalog_find(request->pool, &request->volume);
    *session = entry_holder(entry, &holder);
    return catalog_check_right(request->pool, request->identity, entry ? entry->record.name : NULL,
                               needed, err);
}

static int queue_call(struct pool_request *request, json_object *order, struct error *err)
{
    uint64_t session;
    if (find_holder(request, right_for(json_text(order, "command")), &session, err))
        return err->code;
    if (!session)
        return FAIL(err, ESTALE, "the volume has no holder");
    struct call *call = calloc(1, sizeof *call);
    if (!call)
        return FAIL_MEMORY(err);
    *call = (struct call){.volume = request->volume,
                          .session = session,
                          .request = copy_of(order),
                          .messages = json_object_new_array(),
                          .has_caller = true};
    list_append(&request->pool->calls, &call->node);
    request->visitor->made_call = call;
    if (!call->request || !call->messages) {
        let_go(request->pool, &request->visitor->made_call, true);
        return FAIL_MEMORY(err);
    }
    count_waiting(request->pool, &request->volume);
    return 0;
}

int answer_call(struct pool_request *request, struct error *err)
{
    json_object *order = json_field(request->fields, "request", json_type_object);
    if (size_of(order) > MAX_REQUEST_SIZE)
        return FAIL(err, EINVAL, "a call needs a request of at most %d bytes", MAX_REQUEST_SIZE);
    pthread_mutex_lock(&request->pool->lock);
    let_go(request->pool, &request->visitor->made_call, true);
    int rc = queue_call(request, order, err);
    pthread_mutex_unlock(&request->pool->lock);
    return rc;
}

static bool has_lost_holder(struct pool *pool, const struct call *call)
{
    struct holder holder;
    return (call->was_fetched && !call->has_holder) ||
           entry_holder(catalog_find(pool, &call->volume), &holder) != call->session;
}

static int take_messages(struct pool_request *request, struct call *call, struct error *err)
{
    struct pool *pool = request->pool;
    int64_t deadline = now_ms() + AWAIT_MS;
    while (!call->queued_size && !has_lost_holder(pool, call) &&
           cond_wait_until(&pool->changed, &pool->lock, deadline))
        continue;
    if (!call->queued_size && has_lost_holder(pool, call)) {
        let_go(pool, &request->visitor->made_call, true);
        return FAIL(err, ESTALE, "the volume's holder has gone");
    }
    json_object *none = json_object_new_array();
    if (!none)
        return FAIL_MEMORY(err);
    json_put(request->reply, "messages", call->messages);
    call->messages = none;
    call->queued_size = 0;
    pthread_cond_broadcast(&pool->changed);
    return 0;
}

int answer_await(struct pool_request *request, struct error *err)
{
    pthread_mutex_lock(&request->pool->lock);
    struct call *call = request->visitor->made_call;
    int rc = call ? take_messages(request, call, err) : FAIL(err, EINVAL, "there is no call");
    pthread_mutex_unlock(&request->pool->lock);
    return rc;
}

/* Only the holder knows its session, so that proves who is asking. */
int answer_fetch(struct pool_request *request, struct error *err)
{
    struct pool *pool = request->pool;
    uint64_t session;
    pthread_mutex_lock(&pool->lock);
    let_go(pool, &request->visitor->fetched_call, false);
    int rc = find_holder(request, RIGHT_READ, &session, err);
    if (!rc && (!session || session != json_number(request->fields, "session")))
        rc = FAIL(err, ESTALE, "this client's claim on the JBOD has ended");
    LIST_EACH (node, &pool->calls) {
        struct call *call = CONTAINER_OF(node, struct call, node);
        if (rc || call->was_fetched || call->session != session)
            continue;
        call->was_fetched = call->has_holder = true;
        request->visitor->fetched_call = call;
        json_put(request->reply, "request", call->request);
        call->request = NULL;
        break;
    }
    count_waiting(pool, &request->volume);
    pthread_mutex_unlock(&pool->lock);
    return rc;
}

int answer_tell(struct pool_request *request, struct error *err)
{
    struct pool *pool = request->pool;
    json_object *message = json_field(request->fields, "message", json_type_object);
    size_t size = size_of(message);
    if (size > MAX_MESSAGE_SIZE)
        return FAIL(err, EINVAL, "a message is an object of at most %d bytes", MAX_MESSAGE_SIZE);
    int64_t deadline = now_ms() + pool->server_options.lease_ms;
    pthread_mutex_lock(&pool->lock);
    struct call *call = request->visitor->fetched_call;
    while (call && call->has_caller && call->queued_size > MAX_QUEUED_SIZE &&
           cond_wait_until(&pool->changed, &pool->lock, deadline))
        continue;
    int rc = 0;
    if (!call || !call->has_caller || call->queued_size > MAX_QUEUED_SIZE)
        rc = FAIL(err, ESTALE, "nobody waits for the answer");
    else if (!json_append(call->messages, copy_of(message)))
        rc = FAIL_MEMORY(err);
    else
        call->queued_size += size;
    pthread_cond_broadcast(&pool->changed);
    pthread_mutex_unlock(&pool->lock);
    return rc;
}
