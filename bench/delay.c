/* delay PORT TARGET_PORT MICROSECONDS: a loopback relay that holds every byte for a fixed time in
 * each direction. It stands in for netem, which not every kernel has. */
#include "transport/tcp.h"
#include "util/parse.h"
#include "util/thread.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>

/* The queue grows with the delay, so that it limits no rate below about 1 GiB a second. */
enum { CHUNKS_PER_MS = 64, CHUNK = 16384 };

struct direction {
    int from, to;
    int64_t delay_us;
    size_t head, tail, places;
    struct chunk {
        int64_t due;
        ssize_t size;
        char bytes[CHUNK];
    } queue[];
};

static void *carry(void *argument)
{
    struct direction *way = argument;
    for (;;) {
        struct chunk *oldest = way->head == way->tail ? NULL : &way->queue[way->head % way->places];
        int64_t wait = oldest ? oldest->due - now_us() : 999999;
        if (wait <= 0) {
            if (oldest->size <= 0 ||
                send(way->to, oldest->bytes, (size_t)oldest->size, MSG_NOSIGNAL) < 0)
                break;
            way->head++;
            continue;
        }
        struct pollfd input = {way->tail - way->head < way->places ? way->from : -1, POLLIN, 0};
        if (ppoll(&input, 1, &(struct timespec){.tv_nsec = wait * 1000}, NULL) > 0) {
            struct chunk *chunk = &way->queue[way->tail++ % way->places];
            chunk->size = recv(way->from, chunk->bytes, CHUNK, 0);
            chunk->due = now_us() + way->delay_us;
        }
    }
    shutdown(way->to, SHUT_RDWR);
    free(way);
    return NULL;
}

static int start_direction(int from, int to, uint64_t delay_us, struct error *err)
{
    size_t places = CHUNKS_PER_MS * (delay_us < 1000 ? 1 : delay_us / 1000);
    struct direction *way = calloc(1, sizeof *way + places * sizeof *way->queue);
    pthread_t thread;
    if (!way)
        return FAIL_MEMORY(err);
    way->from = from;
    way->to = to;
    way->places = places;
    way->delay_us = (int64_t)delay_us;
    return thread_start(&thread, carry, way, err);
}

static int serve(char **words, struct error *err)
{
    uint64_t port, target_port, delay_us;
    if (parse_number("PORT", words[0], 1, UINT16_MAX, &port, err) ||
        parse_number("TARGET_PORT", words[1], 1, UINT16_MAX, &target_port, err) ||
        parse_number("MICROSECONDS", words[2], 0, 999999, &delay_us, err))
        return err->code;
    struct address here, target, peer;
    address_set(&here, DEFAULT_HOST, (uint16_t)port);
    address_set(&target, DEFAULT_HOST, (uint16_t)target_port);
    int listener, client, server;
    int rc = tcp_listen(&here, true, &listener, err);
    while (!rc && poll(&(struct pollfd){listener, POLLIN, 0}, 1, -1) > 0)
        rc = tcp_accept(listener, &client, &peer, err) ||
             tcp_connect(&target, now_ms() + 1000, NULL, &server, err) ||
             start_direction(client, server, delay_us, err) ||
             start_direction(server, client, delay_us, err);
    return rc;
}

int main(int argc, char **argv)
{
    struct error err = {.text = "usage: delay PORT TARGET_PORT MICROSECONDS"};
    prctl(PR_SET_TIMERSLACK, 1);
    if (argc == 4)
        serve(argv + 1, &err);
    fprintf(stderr, "delay: %s\n", err.text);
    return EXIT_FAILURE;
}
