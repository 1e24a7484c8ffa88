#include "attach/request.h"

#include "attach/client.h"
#include "control/message.h"

#include <sys/socket.h>
#include <unistd.h>

enum { REQUEST_MS = 2000 };

static int check_supervisor(const struct record *record, struct error *err)
{
    if (process_is_alive(record->supervisor))
        return 0;
    return FAIL(err, ESRCH, "the supervisor has ended; unmount, detach, and attach again");
}

static int ask(const struct record *record, const char *command, json_object **result,
               struct error *err)
{
    *result = NULL;
    int rc = check_supervisor(record, err);
    return rc ? rc : client_ask(record_file(record, "supervisor").text, command, 0, result, err);
}

int request_restart(struct record *record, struct error *err)
{
    json_object *before;
    if (ask(record, "restart", &before, err))
        return FAIL_WITHIN(err, "nbdkit is left as it was");
    uint64_t restarts = json_number(before, "restarts");
    uint64_t failed_starts = json_number(before, "failed_starts");
    json_object_put(before);
    for (;; sleep_ms(20)) {
        if (record_reload(record, err))
            return FAIL(err, ENODEV, "the device was detached meanwhile");
        if (record->restarts > restarts)
            return 0;
        if (record->phase == PHASE_FAILED)
            return FAIL(err, EIO, "the device has failed: %s", record->reason);
        if (record->failed_starts > failed_starts)
            return FAIL(err, EAGAIN, "requests wait, and the supervisor keeps trying: %s",
                        record->reason);
        if (check_supervisor(record, err))
            return err->code;
    }
}

int request_resize(struct record *record, struct error *err)
{
    json_object *result;
    int rc = ask(record, "resize", &result, err);
    json_object_put(result);
    return rc ? rc : record_reload(record, err);
}

int request_listen(const struct record *record, int *listener, struct error *err)
{
    struct sockaddr_un address;
    if (control_address(record_file(record, "supervisor").text, &address, err))
        return err->code;
    *listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (*listener < 0 || bind(*listener, (struct sockaddr *)&address, sizeof address) ||
        listen(*listener, SOMAXCONN))
        return FAIL_ERRNO(err, "cannot create %s", address.sun_path);
    return 0;
}

void request_answer(int listener, const struct record *record,
                    int (*execute)(void *context, const struct order *order, struct error *err),
                    void *context)
{
    int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0)
        return;
    struct stream stream;
    stream_init(&stream, fd);
    stream.patience_ms = REQUEST_MS;
    char line[CONTROL_MAX_REQUEST];
    size_t size;
    struct error err;
    json_object *request = NULL, *reply = json_object_new_object();
    json_object *result = json_put(reply, "result", json_object_new_object());
    json_put_number(result, "restarts", record->restarts);
    json_put_number(result, "failed_starts", record->failed_starts);
    int rc = control_receive(&stream, line, sizeof line, &size, &err);
    if (!rc && !(rc = json_parse_object(line, size, &request, &err)))
        rc = execute(
            context,
            &(struct order){json_text(request, "command"), json_flag(request, "force"), fd}, &err);
    json_object_put(request);
    if (rc == EINPROGRESS) {
        json_object_put(reply);
        close(fd); /* stream_close would hang up on the other process too. */
        return;
    }
    if (rc)
        json_put_text(reply, "error", err.text);
    control_send(&stream, reply, &err);
    stream_close(&stream);
}

void request_conclude(int caller, const struct error *refusal)
{
    struct stream stream;
    struct error ignored;
    stream_init(&stream, caller);
    stream.patience_ms = REQUEST_MS;
    json_object *reply = json_object_new_object();
    if (refusal)
        json_put_text(reply, "error", refusal->text);
    control_send(&stream, reply, &ignored);
    stream_close(&stream);
}
