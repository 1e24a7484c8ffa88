/* The sockets on which the server takes connections, and the loop that takes them. */
#ifndef JBOD_SERVER_LISTEN_H
#define JBOD_SERVER_LISTEN_H

#include "server/server.h"
#include "transport/tcp.h"

struct entrances {
    struct listeners tcp;
    int local;    /* The local socket, or -1. */
    log_sink log; /* For connections that fail, which can come in floods. */
};

/* Hands connections to the server until the signalfd `signals` has a signal. Returns its number. */
int accept_until_signal(struct server *server, const struct entrances *entrances, int signals);
void entrances_close(struct entrances *entrances);

#endif
