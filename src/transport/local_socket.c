#include "transport/local_socket.h"

#include "util/numbers.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

/* A Unix socket's buffer does not grow by itself, and by default a large message would stop for its
 * reader several times. The kernel cuts this down to its own limit. */
static void enlarge_buffer(int fd)
{
    setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &(int){MIB}, sizeof(int));
}

/* Returns the size. A path that starts with a zero byte is abstract. */
static socklen_t address_of(const struct id *name, struct sockaddr_un *address)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    int length = snprintf(address->sun_path + 1, sizeof address->sun_path - 1, "nbdkit-jbod/%s",
                          id_format(name).text);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length);
}

static int new_socket(void)
{
    return socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
}

int local_socket_listen(struct id *name, int *listener, struct error *err)
{
    struct id fresh = id_random();
    struct sockaddr_un address;
    socklen_t size = address_of(&fresh, &address);
    int fd = new_socket();
    if (fd < 0 || bind(fd, (struct sockaddr *)&address, size) || listen(fd, SOMAXCONN)) {
        int rc = FAIL_ERRNO(err, "cannot listen on a local socket");
        if (fd >= 0)
            close(fd);
        return rc;
    }
    *name = fresh;
    *listener = fd;
    return 0;
}

int local_socket_accept(int listener, int *fd, struct error *err)
{
    if ((*fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC)) < 0)
        return FAIL_ERRNO(err, "cannot accept a connection");
    enlarge_buffer(*fd);
    return 0;
}

pid_t local_socket_peer(int fd)
{
    struct ucred peer;
    socklen_t size = sizeof peer;
    return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) ? 0 : peer.pid;
}

int local_socket_connect(const struct id *name, int *fd, struct error *err)
{
    struct sockaddr_un address;
    socklen_t size = address_of(name, &address);
    if ((*fd = new_socket()) < 0 || connect(*fd, (struct sockaddr *)&address, size)) {
        int rc = FAIL_ERRNO(err, "cannot connect to the local socket");
        if (*fd >= 0)
            close(*fd);
        return rc;
    }
    fcntl(*fd, F_SETFL, 0);
    enlarge_buffer(*fd);
    return 0;
}
