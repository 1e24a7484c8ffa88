#include "transport/tcp.h"

#include "transport/lookup.h"
#include "util/numbers.h"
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

enum { CANCEL_CHECK_MS = 50, COMPARISON_MS = 1000, COMPARISON_PAUSE_MS = 10000 };
/* Seconds. Linux gives up on unacknowledged data after 15 minutes, as tcp(7) says. */
enum { KEEPALIVE_IDLE = 10, KEEPALIVE_INTERVAL = 5, KEEPALIVE_PROBES = 3, RETRANSMISSION = 900 };

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof value);
}

/* Keepalive ends, in about 25 seconds, a connection whose peer's machine has vanished. */
static void tune(int fd)
{
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_IDLE);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_INTERVAL);
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, KEEPALIVE_PROBES);
}

void tcp_outlast(int fd, int64_t silence_ms)
{
    int seconds = (int)divide_up((uint64_t)silence_ms, 1000);
    if (seconds <= KEEPALIVE_IDLE + KEEPALIVE_PROBES * KEEPALIVE_INTERVAL)
        return;
    /* The last probe goes out at the end of the silence, when the peer may just be back. */
    int interval = (int)divide_up((uint64_t)(seconds - KEEPALIVE_IDLE), KEEPALIVE_PROBES - 1);
    if (seconds <= RETRANSMISSION)
        set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, interval);
    else /* This overrides the number of probes too. */
        set_option(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, (seconds + KEEPALIVE_INTERVAL) * 1000);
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
    int rc = lookup(address, deadline, cancel, &list, err);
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

static bool same_address(const struct addrinfo *a, const struct addrinfo *b)
{
    return a->ai_addrlen == b->ai_addrlen && memcmp(a->ai_addr, b->ai_addr, a->ai_addrlen) == 0;
}

/* Callers compare every pair of a list, so a silent resolver is waited for once, not for each. */
static bool lookup_briefly(const struct address *address, struct addrinfo **list)
{
    static _Atomic int64_t paused_until;
    struct error err;
    if (!lookup_number(address, list))
        return true;
    if (now_ms() < paused_until)
        return false;
    int64_t deadline = now_ms() + COMPARISON_MS;
    int rc = lookup(address, deadline, NULL, list, &err);
    if (rc && now_ms() >= deadline)
        paused_until = now_ms() + COMPARISON_PAUSE_MS;
    return !rc;
}

bool tcp_same_endpoint(const struct address *a, const struct address *b)
{
    struct addrinfo *first = NULL, *second = NULL;
    bool same = strcmp(a->text, b->text) == 0;
    if (!same && a->port == b->port && lookup_briefly(a, &first) && lookup_briefly(b, &second))
        for (const struct addrinfo *x = first; x; x = x->ai_next)
            for (const struct addrinfo *y = second; y; y = y->ai_next)
                same |= same_address(x, y);
    if (first)
        freeaddrinfo(first);
    if (second)
        freeaddrinfo(second);
    return same;
}

static bool is_loopback(const struct sockaddr_storage *raw)
{
    if (raw->ss_family == AF_INET)
        return ntohl(((const struct sockaddr_in *)raw)->sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    const struct in6_addr *host = &((const struct sockaddr_in6 *)raw)->sin6_addr;
    return IN6_IS_ADDR_LOOPBACK(host) ||
           (IN6_IS_ADDR_V4MAPPED(host) && host->s6_addr[12] == IN_LOOPBACKNET);
}

static void describe(const struct sockaddr_storage *raw, socklen_t size, struct address *address)
{
    char host[sizeof address->host] = "unknown", port[8] = "0";
    getnameinfo((const struct sockaddr *)raw, size, host, sizeof host, port, sizeof port,
                NI_NUMERICHOST | NI_NUMERICSERV);
    address_set(address, host, (uint16_t)strtoul(port, NULL, 10));
}

/* `port` is 0 until the kernel has chosen one. */
static int listen_on(const struct addrinfo *target, bool loopback_only, uint16_t *port, int *fd,
                     struct error *err)
{
    struct sockaddr_storage raw = {0};
    socklen_t size = target->ai_addrlen;
    memcpy(&raw, target->ai_addr, size);
    if (target->ai_family == AF_INET6)
        ((struct sockaddr_in6 *)&raw)->sin6_port = htons(*port);
    else
        ((struct sockaddr_in *)&raw)->sin_port = htons(*port);
    struct address address;
    describe(&raw, size, &address);
    if (loopback_only && !is_loopback(&raw))
        return FAIL(err, EPERM,
                    "anyone who can reach %s could erase the disks; give --psk FILE, or --insecure",
                    address.text);
    *fd = socket(target->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (*fd < 0)
        return FAIL_ERRNO(err, "cannot listen on %s", address.text);
    set_option(*fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (bind(*fd, (struct sockaddr *)&raw, size) || listen(*fd, SOMAXCONN) ||
        getsockname(*fd, (struct sockaddr *)&raw, &size)) {
        int rc = FAIL_ERRNO(err, "cannot listen on %s", address.text);
        close(*fd);
        return rc;
    }
    describe(&raw, size, &address);
    *port = address.port;
    return 0;
}

static bool is_repeated(const struct addrinfo *list, const struct addrinfo *target)
{
    for (; list != target; list = list->ai_next)
        if (same_address(list, target))
            return true;
    return false;
}

int tcp_listen_all(struct address *address, bool loopback_only, log_sink log,
                   struct listeners *listeners, struct error *err)
{
    struct addrinfo *list;
    int rc = lookup(address, NO_DEADLINE, NULL, &list, err);
    if (rc)
        return rc;
    uint16_t port = address->port;
    listeners->count = 0;
    for (const struct addrinfo *target = list; !rc && target; target = target->ai_next) {
        if (is_repeated(list, target))
            continue;
        rc = listeners->count == MAX_LISTENERS
                 ? FAIL(err, E2BIG, "%s has more than %d addresses", address->host, MAX_LISTENERS)
                 : listen_on(target, loopback_only, &port, &listeners->fds[listeners->count], err);
        listeners->count += !rc;
        /* A name may also have addresses of other machines, or of a family that is turned off. */
        if ((rc == EADDRNOTAVAIL || rc == EAFNOSUPPORT || rc == EPERM) &&
            (listeners->count || target->ai_next)) {
            log_line(log, "skipping an address of %s: %s", address->host, err->text);
            rc = 0;
        }
    }
    freeaddrinfo(list);
    if (rc || !listeners->count) {
        tcp_close_listeners(listeners);
        return error_nonzero(err->code);
    }
    struct address asked = *address;
    address_set(address, asked.host, port);
    return 0;
}

void tcp_close_listeners(struct listeners *listeners)
{
    while (listeners->count)
        close(listeners->fds[--listeners->count]);
}

int tcp_listen(struct address *address, bool loopback_only, int *fd, struct error *err)
{
    struct listeners listeners;
    int rc = tcp_listen_all(address, loopback_only, NULL, &listeners, err);
    if (rc)
        return rc;
    *fd = listeners.fds[0];
    while (listeners.count > 1)
        close(listeners.fds[--listeners.count]);
    return 0;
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

struct tcp_ports tcp_ports_within_host(int fd)
{
    struct sockaddr_storage own_raw = {0}, peer_raw = {0};
    socklen_t own_size = sizeof own_raw, peer_size = sizeof peer_raw;
    if (getsockname(fd, (struct sockaddr *)&own_raw, &own_size) ||
        (own_raw.ss_family != AF_INET && own_raw.ss_family != AF_INET6) ||
        getpeername(fd, (struct sockaddr *)&peer_raw, &peer_size))
        return (struct tcp_ports){0};
    struct address own, peer;
    describe(&own_raw, own_size, &own);
    describe(&peer_raw, peer_size, &peer);
    if (!is_loopback(&peer_raw) && strcmp(own.host, peer.host) != 0)
        return (struct tcp_ports){0};
    return (struct tcp_ports){own.port, peer.port};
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

bool tcp_has_input(int fd, int wait_ms)
{
    return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, wait_ms) > 0;
}

bool tcp_peer_has_left(int fd, int wait_ms)
{
    struct pollfd wait = {.fd = fd, .events = POLLRDHUP};
    return poll(&wait, 1, wait_ms) > 0;
}
