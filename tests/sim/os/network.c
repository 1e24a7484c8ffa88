#include "network.h"

#include "dice.h"
#include "heap.h"

#include <string.h>

static struct {
    struct host hosts[MAX_HOSTS];
    bool cut[MAX_HOSTS][MAX_HOSTS];
    struct list sockets; /* Those that are open. */
    int64_t latency;
    uint16_t last_port;
} network;

void network_reset(void)
{
    memset(&network, 0, sizeof network);
    for (int i = 0; i < MAX_HOSTS; i++)
        network.hosts[i] = (struct host){.number = i, .boot = dice_roll()};
    list_init(&network.sockets);
    network.latency = ONE_OF(20, 200, 200, 2 * MS);
    network.last_port = 10000;
}

struct host *network_host(int number)
{
    return &network.hosts[number];
}

static bool carries(const struct host *from, const struct host *to)
{
    return !from->off && !to->off && !network.cut[from->number][to->number];
}

bool network_joins(const struct host *a, const struct host *b)
{
    return carries(a, b) && carries(b, a);
}

static int64_t next_arrival(void)
{
    return now + network.latency + below((uint64_t)network.latency * (one_in(32) ? 16 : 1));
}

static struct socket *socket_of(struct list *node)
{
    return CONTAINER_OF(node, struct socket, node);
}

static void deliver(struct socket *to, enum segment_kind kind, const void *bytes, size_t size)
{
    struct segment *segment = world_alloc_dirty(sizeof *segment + size);
    bool is_open = carries(to->peer->process->host, to->process->host);
    *segment = (struct segment){.kind = kind, .size = size};
    segment->arrival = is_open ? next_arrival() : NEVER;
    if (size)
        memcpy(segment->bytes, bytes, size);
    if (!list_is_empty(&to->inbox) && segment_of(to->inbox.previous)->arrival > segment->arrival)
        segment->arrival = segment_of(to->inbox.previous)->arrival;
    list_append(&to->inbox, &segment->node);
    wake_all_at(to->process, to, segment->arrival);
}

void socket_send(struct socket *socket, enum segment_kind kind, const void *bytes, size_t size)
{
    if (!socket->peer->closed)
        deliver(socket->peer, kind, bytes, size);
    else if (kind == SEGMENT_DATA)
        deliver(socket, SEGMENT_RESET, NULL, 0);
}

/* What a cut path held back is mostly dropped, but some was already on its way and comes late. */
void socket_abort(struct socket *socket)
{
    if (!socket->peer || socket->aborted)
        return;
    struct list *sent = &socket->peer->inbox;
    while (!list_is_empty(sent) && segment_of(sent->previous)->arrival > now && !one_in(3))
        list_remove(sent->previous);
    socket_send(socket, SEGMENT_RESET, NULL, 0);
    socket->aborted = true;
    wake_all(socket->process, socket);
}

static void close_socket(struct socket *socket)
{
    bool unread = !list_is_empty(&socket->inbox) &&
                  segment_of(socket->inbox.next)->kind == SEGMENT_DATA &&
                  segment_of(socket->inbox.next)->arrival <= now;
    if (socket->resets_on_close || unread || socket->process->host->off)
        socket_abort(socket);
    else if (socket->peer && !socket->writes_shut && !socket->aborted)
        socket_send(socket, SEGMENT_END, NULL, 0);
    socket->closed = true;
    list_remove(&socket->node);
}

static void release(struct descriptor *descriptor)
{
    struct socket *socket = (struct socket *)descriptor;
    if (socket->process->host->listener == socket) {
        socket->process->host->listener = NULL;
        LIST_EACH (node, &socket->backlog) {
            struct socket *waiting = CONTAINER_OF(node, struct socket, backlog);
            socket_abort(waiting);
            close_socket(waiting);
        }
    }
    close_socket(socket);
}

struct socket *socket_new(struct process *process)
{
    struct socket *socket = world_alloc(sizeof *socket);
    socket->descriptor = (struct descriptor){.release = release, .is_socket = true};
    socket->process = process;
    socket->port = ++network.last_port;
    list_init(&socket->inbox);
    list_init(&socket->backlog);
    list_append(&network.sockets, &socket->node);
    return socket;
}

void socket_try_connecting(struct socket *socket)
{
    if (!network_joins(socket->process->host, socket->target))
        return;
    struct socket *listener = socket->target->listener;
    socket->target = NULL;
    /* A listener also answers on the port that differs in the last bit, as a second address. */
    if (!listener || listener->port / 2 != socket->target_port / 2) {
        socket->error = ECONNREFUSED;
        return;
    }
    socket->peer = socket_new(listener->process);
    socket->peer->peer = socket;
    list_append(&listener->backlog, &socket->peer->backlog);
    wake_all_at(listener->process, listener, next_arrival());
}

void network_cut(const struct host *from, const struct host *to)
{
    network.cut[from->number][to->number] = true;
}

/* Each connection retransmits in its own time, so a new one can overtake an old one. */
void network_deliver_held(void)
{
    LIST_EACH (node, &network.sockets) {
        struct socket *socket = socket_of(node);
        if (list_is_empty(&socket->inbox) || segment_of(socket->inbox.previous)->arrival != NEVER ||
            !carries(socket->peer->process->host, socket->process->host))
            continue;
        int64_t arrival = next_arrival() + any_scale(MS, 800 * MS);
        LIST_EACH (held, &socket->inbox)
            if (segment_of(held)->arrival == NEVER)
                segment_of(held)->arrival = arrival;
        wake_all_at(socket->process, socket, arrival);
    }
}

void network_mend(const struct host *from, const struct host *to)
{
    if (!network.cut[from->number][to->number])
        return;
    network.cut[from->number][to->number] = false;
    network_deliver_held();
}

void network_break_one(const struct host *host)
{
    struct socket *chosen = NULL;
    uint32_t seen = 0;
    LIST_EACH (node, &network.sockets)
        if (socket_of(node)->process->host == host && socket_of(node)->peer && one_in(++seen))
            chosen = socket_of(node);
    if (!chosen)
        return;
    deliver(chosen, SEGMENT_RESET, NULL, 0);
    socket_send(chosen, SEGMENT_RESET, NULL, 0);
    chosen->peer->was_broken = true;
}

bool network_show_breaks(void)
{
    bool any = false;
    LIST_EACH (node, &network.sockets) {
        const struct socket *broken = socket_of(node);
        if (!broken->was_broken)
            continue;
        LIST_EACH (other, &network.sockets) {
            struct socket *fellow = socket_of(other);
            if (fellow->process == broken->process && fellow->peer && broken->peer &&
                fellow->peer->process == broken->peer->process)
                deliver(fellow, SEGMENT_RESET, NULL, 0);
        }
        socket_of(node)->was_broken = false;
        any = true;
    }
    return any;
}
