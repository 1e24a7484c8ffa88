#include "jbodctl/ask.h"

#include "cli/cli.h"
#include "cli/progress.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { STATUS_PATIENCE_MS = 10000 };

static int connect_to_plugin(const char *path, struct stream *stream, struct error *err)
{
    struct sockaddr_un address;
    if (control_address(path, &address, err))
        return err->code;
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof address))
        return FAIL(err, errno, "cannot connect to %s: %s; is nbdkit running with control=%s?",
                    path, strerror(errno), path);
    stream_init(stream, fd);
    return 0;
}

static int connect_to_device(const char *device, int failure, struct stream *stream,
                             struct error *err)
{
    struct record record;
    find_attachment(device, failure, &record);
    if (record.phase != PHASE_SERVING)
        return FAIL(err, EIO, "%s has %s: %s", device,
                    record.phase == PHASE_FAILED ? "failed" : "no nbdkit at present",
                    record.reason);
    return connect_to_plugin(record.control.text, stream, err);
}

/* Shows progress and findings until the result comes. */
static int await_result(struct stream *stream, json_object **result, struct error *err)
{
    static char line[CONTROL_MAX_REPLY];
    struct progress progress = {.title = "scrubbing"};
    int rc = 0;
    for (*result = NULL; !rc && !*result;) {
        size_t size;
        json_object *message;
        if (control_receive(stream, line, sizeof line, &size, err) ||
            json_parse_object(line, size, &message, err)) {
            rc = FAIL_WITHIN(err, "the plugin did not answer");
            break;
        }
        if (*json_text(message, "finding")) {
            progress_erase(&progress);
            puts(json_text(message, "finding"));
        }
        progress_draw(&progress, json_number(message, "done_bytes"),
                      json_number(message, "total_bytes"));
        if (*json_text(message, "error"))
            rc = FAIL(err, EIO, "%s", json_text(message, "error"));
        *result = json_object_get(json_field(message, "result", json_type_object));
        json_object_put(message);
    }
    progress_erase(&progress);
    return rc;
}

/* Whether the plugin answers it without waiting for any server. */
static bool is_prompt(const struct control_request *request)
{
    return request->command == CONTROL_STATUS || request->command == CONTROL_RETRY;
}

static int failure_of(const struct control_request *request)
{
    return is_prompt(request) ? EXIT_UNKNOWN : EXIT_FAILURE;
}

int try_asking(const struct invocation *invocation, const struct control_request *request,
               json_object **result, struct error *err)
{
    struct stream stream;
    *result = NULL;
    int rc = invocation->device
                 ? connect_to_device(invocation->device, failure_of(request), &stream, err)
                 : connect_to_plugin(invocation->control, &stream, err);
    if (rc)
        return rc;
    stream.patience_ms = is_prompt(request) ? STATUS_PATIENCE_MS : 0;
    if (!(rc = control_send(&stream, control_request_format(request), err)))
        rc = await_result(&stream, result, err);
    stream_close(&stream);
    return rc;
}

json_object *ask(const struct invocation *invocation, const struct control_request *request)
{
    struct error err;
    json_object *result;
    die_on_error(try_asking(invocation, request, &result, &err), failure_of(request), &err);
    return result;
}

json_object *ask_status(const struct invocation *invocation)
{
    return ask(invocation, &(struct control_request){.command = CONTROL_STATUS});
}

bool is_in_state(json_object *object, const char *state)
{
    return strcmp(json_text(object, "state"), state) == 0;
}

int health_of(json_object *status)
{
    int health = EXIT_UNHEALTHY;
    if (is_in_state(status, "clean"))
        health = EXIT_SUCCESS;
    else if (is_in_state(status, "failed"))
        health = EXIT_ARRAY_FAILED;
    json_object_put(status);
    return health;
}
