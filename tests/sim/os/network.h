/* TCP between hosts. A cut path holds back what is sent over it, as retransmission would. */
#ifndef SIM_OS_NETWORK_H
#define SIM_OS_NETWORK_H

#include "process.h"

enum segment_kind { SEGMENT_DATA, SEGMENT_END, SEGMENT_RESET };

struct segment {
    struct list node;
    enum segment_kind kind;
    int64_t arrival; /* NEVER while its path is cut. */
    size_t size, taken;
    uint8_t bytes[];
};

struct socket {
    struct descriptor descriptor;
    struct list node;
    struct process *process;
    struct socket *peer;
    struct host *target; /* While it is connecting. */
    uint16_t port, target_port;
    int error; /* Of connecting. */
    bool closed, aborted, reads_shut, writes_shut, resets_on_close, was_broken;
    int64_t receive_timeout;
    struct list inbox;
    struct list backlog; /* A listener's connections, or this one's place among them. */
};

void network_reset(void);
struct host *network_host(int number);
/* One direction. */
void network_cut(const struct host *from, const struct host *to);
void network_mend(const struct host *from, const struct host *to);
bool network_joins(const struct host *a, const struct host *b);
/* After a host is switched on again. */
void network_deliver_held(void);
/* Resets one of the connections to the host, as a firewall might. */
void network_break_one(const struct host *host);
/* Those that were idle would show it only when next used, so this resets their fellows too. */
bool network_show_breaks(void);

struct socket *socket_new(struct process *process);
/* Leaves `target` set while there is no answer. */
void socket_try_connecting(struct socket *socket);
void socket_send(struct socket *socket, enum segment_kind kind, const void *bytes, size_t size);
void socket_abort(struct socket *socket);

static inline struct segment *segment_of(struct list *node)
{
    return CONTAINER_OF(node, struct segment, node);
}

#endif
