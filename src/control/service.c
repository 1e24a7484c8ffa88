#include "control/service.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

/* Several, so that a long scrub or an idle client does not hold up status. */
enum { HANDLERS = 4, REQUEST_PATIENCE_MS = 2000 };

struct control_service {
    struct sockaddr_un address;
    int listener;
    struct control_subject subject;
    atomic_bool stopping;
    struct routine handlers[HANDLERS];
};

static bool send_message(void *stream, json_object *message)
{
    struct error ignored;
    return !control_send(stream, message, &ignored);
}

static void serve(struct control_service *service, int fd)
{
    struct stream stream;
    stream_init(&stream, fd);
    stream.cancel = &service->stopping;
    stream.deadline = now_ms() + REQUEST_PATIENCE_MS;

    char line[CONTROL_MAX_REQUEST];
    size_t size;
    struct control_request request;
    struct control_caller caller = {send_message, &stream, &service->stopping};
    struct error err;
    int rc = control_receive(&stream, line, sizeof line, &size, &err);
    stream.deadline = NO_DEADLINE;
    stream.patience_ms = REQUEST_PATIENCE_MS;
    if (!rc)
        rc = control_request_parse(line, size, &request, &err);
    send_message(&stream, rc ? control_refusal(&err)
                             : control_execute(&service->subject, &request, &caller));
    stream_close(&stream);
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

int control_service_start(struct control_service *service, const struct control_subject *subject,
                          struct error *err)
{
    service->subject = *subject;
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
