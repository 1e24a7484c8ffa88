#include "transport/tcp.h"

#include "util/thread.h"

#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { CANCEL_CHECK_MS = 50 };

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof value);
}

/* Keepalive ends, in about 25 seconds, a connection whose peer's machine has vanished. */
static void tune(int fd)
{
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, 10);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, 5);
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, 3);
}

static int resolve(const struct address *address, struct addrinfo **list, struct error *err)
{
    char port[8];
    snprintf(port, sizeof port, "%u", address->port);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    int rc = getaddrinfo(address->host, port, &hints, list);
    if (rc)
        return FAIL(err, EHOSTUNREACH, "cannot resolve '%s': %s; check the host name",
                    address->host, gai_strerror(rc));
    return 0;
}

static int await_connection(int fd, int64_t deadline, const atomic_bool *cancel)
{
    struct pollfd wait = {.fd = fd, .events = POLLOUT};
    while (poll(&wait, 1, CANCEL_CHECK_MS) <= 0) {
        if (cancel && *cancel)
            return ECANCELED;
        if (now_ms() >= deadline)
            return ETIMEDOUT;
    }
    int error;
    socklen_t size = sizeof error;
    return getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) ? errno : error;
}

/* Retrying a closed local port can pick that port as the source, and would then occupy it. */
static bool is_connected_to_itself(int fd, const struct addrinfo *target)
{
    struct sockaddr_storage local;
    socklen_t size = sizeof local;
    return getsockname(fd, (struct sockaddr *)&local, &size) == 0 && size == target->ai_addrlen &&
           memcmp(&local, target->ai_addr, size) == 0;
}

static int connect_one(const struct addrinfo *target, int64_t deadline, const atomic_bool *cancel,
                       int *fd)
{
    *fd = socket(target->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (*fd < 0)
        return errno;
    int error = connect(*fd, target->ai_addr, target->ai_addrlen) ? errno : 0;
    if (error == EINPROGRESS)
        error = await_connection(*fd, deadline, cancel);
    if (!error && is_connected_to_itself(*fd, target)) {
        tcp_reset(*fd);
        error = ECONNREFUSED;
    }
    if (error) {
        close(*fd);
        return error;
    }
    fcntl(*fd, F_SETFL, 0);
    tune(*fd);
    return 0;
}

int tcp_connect(const struct address *address, int64_t deadline, const atomic_bool *cancel, int *fd,
                struct error *err)
{
    struct addrinfo *list;
    int rc = resolve(address, &list, err);
    if (rc)
        return rc;
    for (const struct addrinfo *target = list; target; target = target->ai_next) {
        /* An address that swallows packets must leave time for the next. */
        int64_t until = target->ai_next ? (now_ms() + deadline) / 2 : deadline;
        rc = connect_one(target, until, cancel, fd);
        if (!rc)
            break;
    }
    freeaddrinfo(list);
    if (rc)
        return FAIL(err, rc,
                    "cannot connect: %s; check the address and that jbod_server runs there",
                    strerror(rc));
    return 0;
}

bool tcp_same_endpoint(const struct address *a, const struct address *b)
{
    struct addrinfo *first = NULL, *second = NULL;
    struct error ignored;
    bool same = strcmp(a->text, b->text) == 0;
    if (!same && a->port == b->port && !resolve(a, &first, &ignored) &&
        !resolve(b, &second, &ignored))
        for (const struct addrinfo *x = first; x; x = x->ai_next)
            for (const struct addrinfo *y = second; y; y = y->ai_next)
                same |= x->ai_addrlen == y->ai_addrlen &&
                        memcmp(x->ai_addr, y->ai_addr, x->ai_addrlen) == 0;
    if (first)
        freeaddrinfo(first);
    if (second)
        freeaddrinfo(second);
    return same;
}

static bool is_loopback(const struct addrinfo *target)
{
    const void *raw = target->ai_addr;
    if (target->ai_family == AF_INET6)
        return IN6_IS_ADDR_LOOPBACK(&((const struct sockaddr_in6 *)raw)->sin6_addr);
    return ntohl(((const struct sockaddr_in *)raw)->sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
}

static void describe(const struct sockaddr_storage *raw, socklen_t size, struct address *address)
{
    char host[sizeof address->host] = "unknown", port[8] = "0";
    getnameinfo((const struct sockaddr *)raw, size, host, sizeof host, port, sizeof port,
                NI_NUMERICHOST | NI_NUMERICSERV);
    address_set(address, host, (uint16_t)strtoul(port, NULL, 10));
}

static int listen_on(const struct addrinfo *target, struct address *address, int *fd,
                     struct error *err)
{
    *fd = socket(target->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (*fd < 0)
        return FAIL_ERRNO(err, "cannot listen on %s", address->text);
    set_option(*fd, SOL_SOCKET, SO_REUSEADDR, 1);
    struct sockaddr_storage bound;
    socklen_t size = sizeof bound;
    if (bind(*fd, target->ai_addr, target->ai_addrlen) || listen(*fd, SOMAXCONN) ||
        getsockname(*fd, (struct sockaddr *)&bound, &size)) {
        int rc = FAIL_ERRNO(err, "cannot listen on %s", address->text);
        close(*fd);
        return rc;
    }
    describe(&bound, size, address);
    return 0;
}

int tcp_listen(struct address *address, bool loopback_only, int *fd, struct error *err)
{
    struct addrinfo *list;
    int rc = resolve(address, &list, err);
    if (rc)
        return rc;
    if (loopback_only && !is_loopback(list))
        rc = FAIL(err, EPERM,
                  "anyone who can reach %s could erase the disks; give --psk FILE, or --insecure",
                  address->text);
    else
        rc = listen_on(list, address, fd, err);
    freeaddrinfo(list);
    return rc;
}

int tcp_accept(int listener, int *fd, struct address *peer, struct error *err)
{
    struct sockaddr_storage raw;
    socklen_t size = sizeof raw;
    *fd = accept4(listener, (struct sockaddr *)&raw, &size, SOCK_CLOEXEC);
    if (*fd < 0)
        return FAIL_ERRNO(err, "cannot accept a connection");
    tune(*fd);
    describe(&raw, size, peer);
    return 0;
}

void tcp_reset_on_close(int fd, bool reset)
{
    struct linger linger = {.l_onoff = reset};
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &linger, sizeof linger);
}

void tcp_reset(int fd)
{
    struct sockaddr nowhere = {.sa_family = AF_UNSPEC};
    if (connect(fd, &nowhere, sizeof nowhere))
        shutdown(fd, SHUT_RDWR); /* A socket pair. */
}

bool tcp_peer_has_left(int fd, int wait_ms)
{
    struct pollfd wait = {.fd = fd, .events = POLLRDHUP};
    return poll(&wait, 1, wait_ms) > 0;
}
