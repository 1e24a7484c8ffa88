/* Making and accepting TCP connections. Every descriptor is blocking and close-on-exec. */
#ifndef JBOD_TRANSPORT_TCP_H
#define JBOD_TRANSPORT_TCP_H

#include "transport/address.h"

#include <stdatomic.h>

/* Gives up at `deadline`, or soon after `*cancel` (optional) is set. */
int tcp_connect(const struct address *address, int64_t deadline, const atomic_bool *cancel, int *fd,
                struct error *err);
/* Whether two names resolve to a common endpoint. */
bool tcp_same_endpoint(const struct address *a, const struct address *b);

/* Fails with EPERM if `loopback_only` and the address is another. Port 0 is replaced by the one
 * that the kernel chose. */
int tcp_listen(struct address *address, bool loopback_only, int *fd, struct error *err);
int tcp_accept(int listener, int *fd, struct address *peer, struct error *err);

/* Chooses whether closing the socket, even by dying, sends a reset in place of an orderly end. */
void tcp_reset_on_close(int fd, bool reset);
/* Resets the connection now, even if a forked process shares the descriptor. */
void tcp_reset(int fd);
/* Waits up to `wait_ms` for the peer to close its end. */
bool tcp_peer_has_left(int fd, int wait_ms);

#endif
