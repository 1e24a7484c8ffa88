#include "jbod_server/listen.h"

#include "cli/cli.h"
#include "transport/local_socket.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <unistd.h>

static void accept_one(struct server *server, const struct entrances *entrances, int listener)
{
    int fd;
    struct address peer;
    struct error err;
    bool is_local = listener == entrances->local;
    int rc = is_local ? local_socket_accept(listener, &fd, &err)
                      : tcp_accept(listener, &fd, &peer, &err);
    if (rc == EAGAIN || rc == ECONNABORTED)
        return;
    if (rc) {
        entrances->log(err.text);
        sleep_ms(100); /* Out of descriptors or memory, which a busy loop would not cure. */
    } else if (is_local) {
        if (server_adopt_local(server, fd, &err))
            log_line(entrances->log, "a client on the local socket: refused: %s", err.text);
    } else if (server_adopt(server, fd, &peer, &err)) {
        log_line(entrances->log, "client %s port %u: refused: %s", peer.host, peer.port, err.text);
    }
}

int accept_until_signal(struct server *server, const struct entrances *entrances, int signals)
{
    struct pollfd waits[2 + MAX_LISTENERS] = {{.fd = signals, .events = POLLIN},
                                              {.fd = entrances->local, .events = POLLIN}};
    size_t count = 2;
    for (size_t i = 0; i < entrances->tcp.count; i++)
        waits[count++] = (struct pollfd){.fd = entrances->tcp.fds[i], .events = POLLIN};
    while (poll(waits, count, -1) < 0 || !waits[0].revents)
        for (size_t i = 1; i < count; i++)
            if (waits[i].revents)
                accept_one(server, entrances, waits[i].fd);
    struct signalfd_siginfo received;
    if (read(signals, &received, sizeof received) != sizeof received)
        die(EXIT_FAILURE, "cannot read a signal: %s", strerror(errno));
    return (int)received.ssi_signo;
}

void entrances_close(struct entrances *entrances)
{
    tcp_close_listeners(&entrances->tcp);
    if (entrances->local >= 0)
        close(entrances->local);
}
