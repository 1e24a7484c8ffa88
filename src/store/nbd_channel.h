/* A connection to an NBD server, which many threads use at once. */
#ifndef JBOD_STORE_NBD_CHANNEL_H
#define JBOD_STORE_NBD_CHANNEL_H

#include "block/block.h"
#include "util/list.h"

#include <libnbd.h>
#include <pthread.h>
#include <stdatomic.h>

struct nbd_channel {
    const char *uri;
    atomic_bool is_down;
    pthread_mutex_t lock; /* Guards the rest, and every call of libnbd. */
    struct nbd_handle *nbd;
    struct list calls;
    bool has_poller, polls_output;
    int wake_fd;
    struct error why_down;
};

/* It starts down. */
int nbd_channel_init(struct nbd_channel *channel, const char *uri, struct error *err);
/* Takes over a connected handle. */
void nbd_channel_attach(struct nbd_channel *channel, struct nbd_handle *nbd);
/* Sends one command. From the connection's end until the next attach, all fail with ENOTCONN. */
int nbd_channel_call(struct nbd_channel *channel, const struct block_request *request,
                     struct error *err);
void nbd_channel_end(struct nbd_channel *channel);

#endif
