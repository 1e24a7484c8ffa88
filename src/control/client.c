#include "control/client.h"

#include <stdlib.h>
#include <sys/socket.h>

static int exchange(struct stream *stream, json_object *request, json_object **reply,
                    struct error *err)
{
    char *line = malloc(CONTROL_MAX_REPLY);
    size_t size = 0;
    int rc = control_send(stream, json_object_get(request), err);
    if (!rc)
        rc = line ? control_receive(stream, line, CONTROL_MAX_REPLY, &size, err) : FAIL_MEMORY(err);
    if (!rc)
        rc = json_parse_object(line, size, reply, err);
    free(line);
    return rc;
}

int control_ask(const char *path, json_object *request, int64_t patience_ms, json_object **result,
                struct error *err)
{
    struct sockaddr_un address;
    *result = NULL;
    int rc = control_address(path, &address, err);
    int fd = rc ? -1 : socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0) {
        rc = rc ? rc : FAIL_ERRNO(err, "cannot make a socket");
        json_object_put(request);
        return rc;
    }
    struct stream stream;
    stream_init(&stream, fd); /* This limits connect too. */
    stream.patience_ms = patience_ms;
    json_object *reply = NULL;
    if (connect(fd, (struct sockaddr *)&address, sizeof address))
        rc = FAIL_ERRNO(err, "cannot connect to %s", path);
    else if (exchange(&stream, request, &reply, err))
        rc = FAIL_WITHIN(err, "no answer on %s", path);
    else if (*json_text(reply, "error"))
        rc = FAIL(err, EIO, "%s", json_text(reply, "error"));
    else
        *result = json_object_get(json_field(reply, "result", json_type_object));
    json_object_put(request);
    json_object_put(reply);
    stream_close(&stream);
    return rc;
}
