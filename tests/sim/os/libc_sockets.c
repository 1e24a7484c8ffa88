/* The socket calls, over network.h. Buffers have no limit, so sending never waits. */
#include "dice.h"
#include "heap.h"
#include "libc.h"
#include "network.h"
#include "trace.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdlib.h>
#include <string.h>

#define SUBNET UINT32_C(0x0a000000)

static struct socket *socket_at(int fd)
{
    struct descriptor *descriptor = descriptor_get(fd);
    if (!descriptor->is_socket)
        violation("descriptor %d is used as a socket, and is a file", fd);
    return (struct socket *)descriptor;
}

int sim_getaddrinfo(const char *host, const char *port, const struct addrinfo *hints,
                    struct addrinfo **list)
{
    (void)hints;
    struct in_addr number;
    if (inet_pton(AF_INET, host, &number) != 1)
        return EAI_NONAME;
    struct addrinfo *info = *list = heap_alloc(
        &self->process->memory, sizeof *info + sizeof(struct sockaddr_in), ANY_ALIGNMENT);
    struct sockaddr_in *address = (void *)(info + 1);
    *address = (struct sockaddr_in){AF_INET, htons((uint16_t)strtol(port, NULL, 10)), number, {0}};
    *info = (struct addrinfo){
        .ai_family = AF_INET, .ai_addrlen = sizeof *address, .ai_addr = (void *)address};
    return 0;
}

void sim_freeaddrinfo(struct addrinfo *list)
{
    heap_free(list);
}

int sim_getnameinfo(const struct sockaddr_in *address, socklen_t size, char *host,
                    socklen_t host_size, char *port, socklen_t port_size, int flags)
{
    (void)size, (void)flags;
    snprintf(host, host_size, "10.0.0.%u", ntohl(address->sin_addr.s_addr) - SUBNET);
    snprintf(port, port_size, "%u", ntohs(address->sin_port));
    return 0;
}

static int describe(const struct socket *socket, struct sockaddr_in *address, socklen_t *size)
{
    uint32_t number = SUBNET + (uint32_t)socket->process->host->number;
    *address = (struct sockaddr_in){AF_INET, htons(socket->port), {htonl(number)}, {0}};
    *size = sizeof *address;
    return 0;
}

int sim_getsockname(int fd, struct sockaddr_in *address, socklen_t *size)
{
    return describe(socket_at(fd), address, size);
}

int sim_getpeername(int fd, struct sockaddr_in *address, socklen_t *size)
{
    const struct socket *peer = socket_at(fd)->peer;
    return peer ? describe(peer, address, size) : fail_with(ENOTCONN);
}

int sim_socket(int family, int type, int protocol)
{
    (void)family, (void)type, (void)protocol;
    return descriptor_add(&socket_new(self->process)->descriptor);
}

int sim_setsockopt(int fd, int level, int name, const void *value, socklen_t size)
{
    (void)size;
    struct socket *socket = socket_at(fd);
    const struct timeval *time = value;
    if (level == SOL_SOCKET && name == SO_RCVTIMEO)
        socket->receive_timeout = time->tv_sec * SECOND + time->tv_usec;
    if (level == SOL_SOCKET && name == SO_LINGER)
        socket->resets_on_close = ((const struct linger *)value)->l_onoff;
    return 0;
}

int sim_getsockopt(int fd, int level, int name, int *value, const socklen_t *size)
{
    (void)size;
    if (level != SOL_SOCKET || name != SO_ERROR)
        violation("socket option %d is not simulated", name);
    *value = socket_at(fd)->error;
    return 0;
}

int sim_bind(int fd, const struct sockaddr_in *address, socklen_t size)
{
    (void)size;
    socket_at(fd)->port = ntohs(address->sin_port);
    return self->process->host->listener ? fail_with(EADDRINUSE) : 0;
}

int sim_listen(int fd, int backlog)
{
    (void)backlog;
    self->process->host->listener = socket_at(fd);
    return 0;
}

int sim_accept4(int fd, struct sockaddr_in *address, socklen_t *size, int flags)
{
    (void)flags;
    struct socket *listener = socket_at(fd);
    if (list_is_empty(&listener->backlog))
        return fail_with(EAGAIN);
    struct socket *socket = CONTAINER_OF(listener->backlog.next, struct socket, backlog);
    list_remove(&socket->backlog);
    describe(socket->peer, address, size);
    return descriptor_add(&socket->descriptor);
}

int sim_connect(int fd, const struct sockaddr_in *address, socklen_t size)
{
    (void)size;
    struct socket *socket = socket_at(fd);
    if (address->sin_family == AF_UNSPEC) {
        socket_abort(socket);
        return 0;
    }
    socket->target = network_host((int)((ntohl(address->sin_addr.s_addr) - SUBNET) % MAX_HOSTS));
    socket->target_port = ntohs(address->sin_port);
    return fail_with(EINPROGRESS);
}

int sim_shutdown(int fd, int how)
{
    struct socket *socket = socket_at(fd);
    if (how != SHUT_RD && socket->peer && !socket->writes_shut && !socket->aborted)
        socket_send(socket, SEGMENT_END, NULL, 0);
    socket->writes_shut |= how != SHUT_RD;
    socket->reads_shut |= how != SHUT_WR;
    wake_all(self->process, socket);
    return 0;
}

/* When the socket will next be ready, as far as is known. */
static int64_t ready_at(struct socket *socket, short events)
{
    if (socket == self->process->host->listener)
        return !list_is_empty(&socket->backlog) || self->process->terminating ? now : NEVER;
    if (socket->target)
        socket_try_connecting(socket);
    if (socket->target)
        return NEVER;
    if (events & POLLOUT || socket->aborted || socket->reads_shut)
        return now;
    LIST_EACH (node, &socket->inbox)
        if (events & POLLIN || segment_of(node)->kind != SEGMENT_DATA)
            return segment_of(node)->arrival;
    return NEVER;
}

static bool await_ready(struct socket *socket, short events, int64_t deadline)
{
    for (int64_t ready; (ready = ready_at(socket, events)) > now;) {
        if (now >= deadline)
            return false;
        wait_for(socket, ready < deadline ? ready : deadline);
    }
    return true;
}

int sim_poll(struct pollfd *waits, nfds_t count, int timeout_ms)
{
    if (count != 1)
        violation("a poll of %zu descriptors is not simulated", (size_t)count);
    int64_t deadline = timeout_ms < 0 ? NEVER : now + timeout_ms * MS;
    bool ready = await_ready(socket_at(waits->fd), waits->events, deadline);
    waits->revents = (short)(ready ? waits->events : 0);
    return ready;
}

ssize_t sim_recv(int fd, void *bytes, size_t size, int flags)
{
    struct socket *socket = socket_at(fd);
    int64_t deadline = flags & MSG_DONTWAIT      ? now
                       : socket->receive_timeout ? now + socket->receive_timeout
                                                 : NEVER;
    if (!await_ready(socket, POLLIN, deadline))
        return fail_with(EAGAIN);
    if (socket->aborted)
        return fail_with(ECONNRESET);
    self->client = socket->peer->process;
    size_t done = 0;
    while (done < size && !list_is_empty(&socket->inbox)) {
        struct segment *segment = segment_of(socket->inbox.next);
        if (segment->arrival > now)
            break;
        if (segment->kind != SEGMENT_DATA)
            return done || segment->kind == SEGMENT_END ? (ssize_t)done : fail_with(ECONNRESET);
        size_t part = min_u64(size - done, segment->size - segment->taken);
        memcpy((char *)bytes + done, segment->bytes + segment->taken, part);
        done += part;
        if ((segment->taken += part) == segment->size) {
            list_remove(&segment->node);
            heap_free(segment);
        }
    }
    return (ssize_t)done;
}

static bool was_reset(struct socket *socket)
{
    LIST_EACH (node, &socket->inbox)
        if (segment_of(node)->kind == SEGMENT_RESET && segment_of(node)->arrival <= now)
            return true;
    return socket->aborted;
}

/* Some sends are short, so that a fault can fall within a message. */
ssize_t sim_sendmsg(int fd, const struct msghdr *message, int flags)
{
    (void)flags;
    preempt();
    struct socket *socket = socket_at(fd);
    if (!socket->peer || socket->writes_shut || was_reset(socket))
        return fail_with(socket->writes_shut ? EPIPE : ECONNRESET);
    size_t sent = 0;
    for (size_t i = 0; i < message->msg_iovlen; i++) {
        size_t size = message->msg_iov[i].iov_len;
        size_t part = size && one_in(32) ? 1 + below(size) : size;
        if (part)
            socket_send(socket, SEGMENT_DATA, message->msg_iov[i].iov_base, part);
        sent += part;
        if (part < size)
            break;
    }
    if (self->process->is_command)
        reach_on(socket->peer->process->host, AT_OPERATION);
    return (ssize_t)sent;
}
