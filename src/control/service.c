#include "control/service.h"

#include "cache/cache.h"
#include "control/message.h"
#include "control/status.h"
#include "snapshot/snapshots.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

/* Several, so that a long scrub or an idle client does not hold up status. */
enum { HANDLERS = 4, REQUEST_PATIENCE_MS = 2000, PROGRESS_INTERVAL_MS = 100, MAX_FINDINGS = 100 };
enum { MAX_LOSSES = 100000 };

struct control_service {
    struct sockaddr_un address;
    int listener;
    struct stack *stack;
    struct block *snapshots;
    atomic_bool stopping;
    struct routine handlers[HANDLERS];
};

struct call {
    struct control_service *service;
    struct stream stream;
    int64_t reported_at;
    unsigned findings, losses;
    struct block_range loss; /* Not yet reported, since it may go on. */
};

static bool report_progress(void *context, uint64_t done, uint64_t total)
{
    struct call *call = context;
    if (now_ms() - call->reported_at < PROGRESS_INTERVAL_MS)
        return !call->service->stopping;
    call->reported_at = now_ms();
    json_object *message = json_object_new_object();
    json_put_number(message, "done_bytes", done);
    json_put_number(message, "total_bytes", total);
    struct error ignored;
    return !control_send(&call->stream, message, &ignored);
}

static void report_finding(void *context, const char *finding)
{
    struct call *call = context;
    if (call->findings++ >= MAX_FINDINGS)
        return;
    json_object *message = json_object_new_object();
    json_put_text(message, "finding", finding);
    struct error ignored;
    control_send(&call->stream, message, &ignored);
}

static void report_pending_loss(struct call *call)
{
    if (!call->loss.length || call->losses++ >= MAX_LOSSES)
        return;
    char finding[128];
    snprintf(finding, sizeof finding, "unreadable at offset %ju: %ju bytes",
             (uintmax_t)call->loss.offset, (uintmax_t)call->loss.length);
    json_object *message = json_object_new_object();
    json_put_text(message, "finding", finding);
    json_put_number(message, "offset", call->loss.offset);
    json_put_number(message, "length", call->loss.length);
    struct error ignored;
    control_send(&call->stream, message, &ignored);
}

static void report_loss(void *context, uint64_t offset, uint64_t length)
{
    struct call *call = context;
    if (offset != call->loss.offset + call->loss.length) {
        report_pending_loss(call);
        call->loss = (struct block_range){offset, 0};
    }
    call->loss.length += length;
}

static int run_scrub(struct call *call, const struct control_request *request, json_object *result,
                     struct error *err)
{
    struct scrub_request scrub = {request->repair,
                                  *request->member.text ? &request->member : NULL,
                                  call,
                                  report_finding,
                                  report_loss,
                                  report_progress};
    struct scrub_totals totals;
    int rc = stack_scrub(call->service->stack, &scrub, &totals, err);
    report_pending_loss(call);
    status_put_scrub(result, &totals);
    return rc;
}

static int run_snapshot(struct block *snapshots, const struct control_request *request,
                        json_object *result, struct error *err)
{
    if (!snapshots)
        return FAIL(err, EINVAL, "snapshots are off; start nbdkit with snapshot-dir=DIR");
    const char *name = snapshots_bare_name(request->name);
    char export[sizeof request->name + 1];
    snprintf(export, sizeof export, "@%s", name);
    json_put_text(result, "export", export);
    return request->deleting ? snapshots_delete(snapshots, name, err)
                             : snapshots_take(snapshots, name, err);
}

static int execute(struct call *call, const struct control_request *request, json_object **result,
                   struct error *err)
{
    struct stack *stack = call->service->stack;
    struct block *snapshots = call->service->snapshots;
    *result =
        request->command == CONTROL_STATUS ? status_of(stack, snapshots) : json_object_new_object();
    if (!*result)
        return FAIL_MEMORY(err);
    if (request->command == CONTROL_STATUS)
        return 0;
    if (request->command == CONTROL_SNAPSHOT)
        return run_snapshot(snapshots, request, *result, err);
    if (request->command == CONTROL_GROW) {
        int rc = stack_grow(stack, &request->newcomers, request->size, request->force, err);
        json_put_number(*result, "size", stack->device.top->size);
        return rc;
    }
    if (request->command == CONTROL_SUSPEND_WRITEBACK ||
        request->command == CONTROL_RESUME_WRITEBACK) {
        if (stack->cache)
            cache_write_through(stack->cache, request->command == CONTROL_SUSPEND_WRITEBACK);
        return 0;
    }
    if (request->command == CONTROL_RETRY) {
        if (stack_array(stack))
            array_retry(stack_array(stack));
        return 0;
    }
    if (request->command == CONTROL_SCRUB)
        return run_scrub(call, request, *result, err);
    if (request->command == CONTROL_FAIL)
        return stack_fail(stack, &request->member, err);
    if (request->command == CONTROL_REMOVE)
        return stack_remove(stack, &request->member, err);
    if (request->command == CONTROL_ADD)
        return stack_add(stack, &request->member, request->force, err);
    assert(request->command == CONTROL_REPLACE);
    bool has_moved = false;
    int rc = stack_replace(stack, &request->old, &request->member, request->force, &has_moved, err);
    json_put_flag(*result, "moved", has_moved);
    return rc;
}

static void serve(struct control_service *service, int fd)
{
    struct call call = {.service = service};
    stream_init(&call.stream, fd);
    call.stream.cancel = &service->stopping;
    call.stream.deadline = now_ms() + REQUEST_PATIENCE_MS;
    char line[CONTROL_MAX_REQUEST];
    size_t size;
    struct control_request request;
    struct error err;
    json_object *result = NULL, *reply = json_object_new_object();
    int rc = control_receive(&call.stream, line, sizeof line, &size, &err);
    call.stream.deadline = NO_DEADLINE;
    call.stream.patience_ms = REQUEST_PATIENCE_MS;
    if (rc || control_request_parse(line, size, &request, &err) ||
        execute(&call, &request, &result, &err)) {
        json_object_put(result);
        json_put_text(reply, "error", err.text);
    } else {
        json_put(reply, "result", result);
    }
    control_send(&call.stream, reply, &err);
    stream_close(&call.stream);
}

static int64_t accept_one(void *argument)
{
    struct control_service *service = argument;
    int fd = accept4(service->listener, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0)
        return 100; /* Stopping, or out of descriptors. */
    serve(service, fd);
    return 0;
}

static bool is_abandoned(const struct sockaddr_un *address)
{
    struct stat status;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return false;
    bool abandoned = lstat(address->sun_path, &status) == 0 && S_ISSOCK(status.st_mode) &&
                     connect(fd, (const struct sockaddr *)address, sizeof *address) &&
                     errno == ECONNREFUSED;
    close(fd);
    return abandoned;
}

static int bind_socket(struct control_service *service, struct error *err)
{
    const char *path = service->address.sun_path;
    if (is_abandoned(&service->address))
        unlink(path);
    /* The file takes the socket's mode when it is bound, so it is never open to others. */
    service->listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (service->listener >= 0 && !fchmod(service->listener, 0600) &&
        !bind(service->listener, (struct sockaddr *)&service->address, sizeof service->address) &&
        !listen(service->listener, SOMAXCONN))
        return 0;
    int rc = FAIL_ERRNO(err, "cannot create the control socket %s", path);
    if (service->listener >= 0)
        close(service->listener);
    return rc;
}

int control_service_open(const char *path, struct control_service **out, struct error *err)
{
    struct control_service *service = calloc(1, sizeof *service);
    if (!service)
        return FAIL_MEMORY(err);
    if (control_address(path, &service->address, err) || bind_socket(service, err)) {
        free(service);
        return error_nonzero(err->code);
    }
    for (size_t i = 0; i < HANDLERS; i++)
        routine_init(&service->handlers[i], accept_one, service);
    *out = service;
    return 0;
}

int control_service_start(struct control_service *service, struct stack *stack,
                          struct block *snapshots, struct error *err)
{
    service->stack = stack;
    service->snapshots = snapshots;
    for (size_t i = 0; i < HANDLERS; i++)
        if (routine_start(&service->handlers[i], err))
            return err->code;
    return 0;
}

void control_service_close(struct control_service *service)
{
    if (!service)
        return;
    service->stopping = true;
    unlink(service->address.sun_path);
    shutdown(service->listener, SHUT_RDWR); /* Makes accept return. */
    for (size_t i = 0; i < HANDLERS; i++)
        routine_stop(&service->handlers[i]);
    close(service->listener);
    free(service);
}
