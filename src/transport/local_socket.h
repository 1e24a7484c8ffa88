/* A server's local socket: a Unix socket for clients on its own host, which spares each message the
 * work of TCP. Its name is random and abstract. So it leaves no file, ends with the server, and
 * shows only in the server's network namespace, as its loopback address does. */
#ifndef JBOD_TRANSPORT_LOCAL_SOCKET_H
#define JBOD_TRANSPORT_LOCAL_SOCKET_H

#include "util/error.h"
#include "util/id.h"

#include <sys/types.h>

/* Chooses `name`. */
int local_socket_listen(struct id *name, int *listener, struct error *err);
int local_socket_accept(int listener, int *fd, struct error *err);
/* The process that connected, or 0 if that is not known. */
pid_t local_socket_peer(int fd);
/* Never waits. */
int local_socket_connect(const struct id *name, int *fd, struct error *err);

#endif
