/* Making and accepting TCP connections. Every descriptor is blocking and close-on-exec. */
#ifndef JBOD_TRANSPORT_TCP_H
#define JBOD_TRANSPORT_TCP_H

#include "transport/address.h"
#include "util/log.h"

#include <stdatomic.h>

/* Gives up at `deadline`, or soon after `*cancel` (optional) is set. */
int tcp_connect(const struct address *address, int64_t deadline, const atomic_bool *cancel, int *fd,
                struct error *err);
/* Whether two names resolve to a common endpoint. While the resolver takes over a second, names
 * are compared only as text. */
bool tcp_same_endpoint(const struct address *a, const struct address *b);

enum { MAX_LISTENERS = 32 };

struct listeners {
    int fds[MAX_LISTENERS];
    size_t count;
};

/* Listens on every address of the name. It logs and skips those that this machine lacks or that
 * `loopback_only` forbids, and fails if none is left. Port 0 is replaced by the kernel's choice. */
int tcp_listen_all(struct address *address, bool loopback_only, log_sink log,
                   struct listeners *listeners, struct error *err);
void tcp_close_listeners(struct listeners *listeners);
/* The same, for one address. */
int tcp_listen(struct address *address, bool loopback_only, int *fd, struct error *err);
int tcp_accept(int listener, int *fd, struct address *peer, struct error *err);

struct tcp_ports {
    uint16_t own, peer;
};

/* The ports of a connection whose two ends are on this host. Zeros for any other socket. */
struct tcp_ports tcp_ports_within_host(int fd);

/* Keeps the kernel from ending the connection before its peer has been unreachable that long. */
void tcp_outlast(int fd, int64_t silence_ms);
/* Chooses whether closing the socket, even by dying, sends a reset in place of an orderly end. */
void tcp_reset_on_close(int fd, bool reset);
/* Resets the connection now, even if a forked process shares the descriptor. */
void tcp_reset(int fd);
/* Waits up to `wait_ms` for something to read, or for the connection's end. */
bool tcp_has_input(int fd, int wait_ms);

/* Waits up to `wait_ms` for the peer to close its end. */
bool tcp_peer_has_left(int fd, int wait_ms);

#endif
