/* There is no thread of its own. Each caller sends its command, and one of those who wait polls the
 * socket for all, until its own reply has come. Then the oldest that still waits takes over. */
#include "store/nbd_channel.h"

#include "util/numbers.h"
#include "util/thread.h"

#include <poll.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>
#include <xxhash.h>

enum { REQUEST_TIMEOUT_MS = 60000 };

/* Lives on the caller's stack. */
struct call {
    struct list node;
    struct nbd_channel *channel;
    pthread_cond_t wake;
    bool is_done, is_polling;
    int error;
    uint64_t coverage; /* Of a read: the sum of span_of over the chunks that have come. */
};

static void wake_poller(const struct nbd_channel *channel)
{
    if (channel->has_poller)
        eventfd_write(channel->wake_fd, 1);
}

static void finish(struct call *call, int error)
{
    call->is_done = true;
    call->error = error;
    list_remove(&call->node);
    if (call->is_polling)
        wake_poller(call->channel);
    else
        pthread_cond_signal(&call->wake);
}

static void go_down(struct nbd_channel *channel, const char *why)
{
    if (!channel->nbd)
        return;
    error_set(&channel->why_down, ENOTCONN, "disk %s is disconnected: %s", channel->uri, why);
    channel->is_down = true;
    nbd_close(channel->nbd); /* Now it can touch no caller's buffer. */
    channel->nbd = NULL;
    while (!list_is_empty(&channel->calls))
        finish(CONTAINER_OF(channel->calls.next, struct call, node), ENOTCONN);
}

static void check_connection(struct nbd_channel *channel)
{
    if (channel->nbd && (nbd_aio_is_dead(channel->nbd) || nbd_aio_is_closed(channel->nbd)))
        go_down(channel, "the connection has ended");
}

static int note_completion(void *user_data, int *error)
{
    finish(user_data, *error);
    return 1; /* Retires the command. */
}

/* A reply to a read comes in chunks, in any order, and a faulty server may leave a part out. libnbd
 * does not check that for a command that retires itself, so we do. Each chunk counts as a hash of
 * its end minus a hash of its start. Where chunks meet, those cancel, so the sum equals the span of
 * the whole read only if there is neither a gap nor an overlap. */
static uint64_t span_of(uint64_t start, uint64_t length)
{
    uint64_t end = start + length;
    return XXH64(&end, sizeof end, 0) - XXH64(&start, sizeof start, 0);
}

static int note_chunk(void *user_data, const void *bytes, size_t count, uint64_t offset,
                      unsigned status, int *error)
{
    (void)bytes, (void)error;
    struct call *call = user_data;
    if (status == LIBNBD_READ_DATA || status == LIBNBD_READ_HOLE)
        call->coverage += span_of(offset, count);
    return 0;
}

static int note_extent(void *user_data, const char *context, uint64_t offset, uint32_t *entries,
                       size_t count, int *error)
{
    (void)offset, (void)error;
    const struct block_inspection *inspection = user_data;
    struct block_extent *extent = inspection->extent;
    /* An NBD hole need not read as zeros. One whose sums are to be adopted must. */
    uint32_t empty = LIBNBD_STATE_HOLE;
    if (!inspection->by_allocation || inspection->adopt)
        empty |= LIBNBD_STATE_ZERO;
    if (strcmp(context, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0 && count >= 2 && entries[0])
        *extent = (struct block_extent){min_u64(entries[0], extent->length),
                                        (entries[1] & empty) == empty};
    return 0;
}

static bool is_nbd_command(enum block_op op)
{
    return op == BLOCK_READ || op == BLOCK_WRITE || op == BLOCK_ZERO || op == BLOCK_TRIM ||
           op == BLOCK_FLUSH || op == BLOCK_EXTENT;
}

/* Returns the command's cookie, or -1. */
static int64_t issue(struct nbd_handle *nbd, const struct block_request *request, struct call *call)
{
    nbd_completion_callback done = {.callback = note_completion, .user_data = call};
    uint32_t flags = request->fua ? LIBNBD_CMD_FLAG_FUA : 0;
    if (request->op == BLOCK_FLUSH)
        return nbd_aio_flush(nbd, done, 0);
    if (request->op == BLOCK_READ)
        return nbd_aio_pread_structured(
            nbd, request->data, request->length, request->offset,
            (nbd_chunk_callback){.callback = note_chunk, .user_data = call}, done, 0);
    if (request->op == BLOCK_WRITE)
        return nbd_aio_pwrite(nbd, request->data, request->length, request->offset, done, flags);
    if (request->op == BLOCK_ZERO)
        return nbd_aio_zero(nbd, request->length, request->offset, done,
                            flags | LIBNBD_CMD_FLAG_NO_HOLE);
    if (request->op == BLOCK_TRIM) /* NBD's own trim promises no zeros. */
        return nbd_aio_zero(nbd, request->length, request->offset, done, flags);
    assert(request->op == BLOCK_EXTENT);
    nbd_extent_callback callback = {.callback = note_extent,
                                    .user_data = (void *)&request->inspection};
    return nbd_aio_block_status(nbd, request->length, request->offset, callback, done,
                                LIBNBD_CMD_FLAG_REQ_ONE);
}

static bool wants_output(const struct nbd_channel *channel)
{
    return channel->nbd && nbd_aio_get_direction(channel->nbd) & LIBNBD_AIO_DIRECTION_WRITE;
}

/* Called and returns with the lock held. */
static void poll_once(struct nbd_channel *channel, struct call *call, int64_t timeout)
{
    channel->polls_output = wants_output(channel);
    struct pollfd waits[] = {{.fd = nbd_aio_get_fd(channel->nbd),
                              .events = POLLIN | (channel->polls_output ? POLLOUT : 0)},
                             {.fd = channel->wake_fd, .events = POLLIN}};
    channel->has_poller = call->is_polling = true;
    pthread_mutex_unlock(&channel->lock);
    poll(waits, COUNT_OF(waits), (int)timeout);
    pthread_mutex_lock(&channel->lock);
    channel->has_poller = call->is_polling = false;
    eventfd_t ignored;
    if (waits[1].revents)
        eventfd_read(channel->wake_fd, &ignored);
    if (call->is_done) /* The handle may be another by now. */
        return;
    unsigned direction = nbd_aio_get_direction(channel->nbd);
    int rc = 0;
    if (waits[0].revents & ~POLLOUT && direction & LIBNBD_AIO_DIRECTION_READ)
        rc = nbd_aio_notify_read(channel->nbd);
    else if (waits[0].revents && direction & LIBNBD_AIO_DIRECTION_WRITE)
        rc = nbd_aio_notify_write(channel->nbd);
    if (rc < 0)
        go_down(channel, nbd_get_error());
    check_connection(channel);
}

static void await(struct nbd_channel *channel, struct call *call)
{
    if (!channel->polls_output && wants_output(channel))
        wake_poller(channel);
    for (int64_t deadline = now_ms() + REQUEST_TIMEOUT_MS; !call->is_done;) {
        int64_t left = deadline - now_ms();
        if (left <= 0)
            go_down(channel, "it has not answered for a minute");
        else if (channel->has_poller)
            cond_wait_until(&call->wake, &channel->lock, deadline);
        else
            poll_once(channel, call, left);
    }
    if (!channel->has_poller && !list_is_empty(&channel->calls))
        pthread_cond_signal(&CONTAINER_OF(channel->calls.next, struct call, node)->wake);
}

static int perform(struct nbd_channel *channel, const struct block_request *request,
                   struct call *call, struct error *err)
{
    list_append(&channel->calls, &call->node);
    int rc = 0;
    if (issue(channel->nbd, request, call) < 0) {
        rc = FAIL(err, nbd_get_errno() == ENOMEM ? ENOMEM : EIO, "disk %s: %s", channel->uri,
                  nbd_get_error());
        if (!call->is_done)
            finish(call, rc);
    }
    check_connection(channel);
    await(channel, call);
    if (call->error == ESHUTDOWN || call->error == ENOTCONN) /* It waits for us to leave. */
        go_down(channel, "its server is shutting down");
    if (!rc && !call->error && request->op == BLOCK_READ &&
        call->coverage != span_of(request->offset, request->length))
        return FAIL(err, EIO, "disk %s: its reply does not cover the read exactly", channel->uri);
    if (rc || !call->error)
        return rc;
    errno = call->error;
    rc = FAIL_ERRNO(err, "disk %s", channel->uri);
    return err->code = rc == ENOSPC || rc == ENOMEM ? rc : EIO;
}

int nbd_channel_call(struct nbd_channel *channel, const struct block_request *request,
                     struct error *err)
{
    if (!is_nbd_command(request->op))
        return FAIL(err, ENOTSUP, "disk %s does not know operation %d", channel->uri,
                    (int)request->op);
    struct call call = {.channel = channel};
    pthread_cond_init(&call.wake, NULL);
    pthread_mutex_lock(&channel->lock);
    int rc = channel->nbd ? perform(channel, request, &call, err) : ENOTCONN;
    if (rc && !channel->nbd) {
        *err = channel->why_down;
        rc = ENOTCONN;
    }
    pthread_mutex_unlock(&channel->lock);
    pthread_cond_destroy(&call.wake);
    return rc;
}

int nbd_channel_init(struct nbd_channel *channel, const char *uri, struct error *err)
{
    *channel = (struct nbd_channel){.uri = uri, .is_down = true};
    pthread_mutex_init(&channel->lock, NULL);
    list_init(&channel->calls);
    error_set(&channel->why_down, ENOTCONN, "disk %s is not connected", uri);
    channel->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return channel->wake_fd < 0 ? FAIL_ERRNO(err, "cannot prepare for disk %s", uri) : 0;
}

void nbd_channel_attach(struct nbd_channel *channel, struct nbd_handle *nbd)
{
    pthread_mutex_lock(&channel->lock);
    assert(!channel->nbd && list_is_empty(&channel->calls));
    channel->nbd = nbd;
    channel->is_down = false;
    pthread_mutex_unlock(&channel->lock);
}

void nbd_channel_end(struct nbd_channel *channel)
{
    if (channel->nbd)
        nbd_aio_disconnect(channel->nbd, 0);
    nbd_close(channel->nbd);
    if (channel->wake_fd >= 0)
        close(channel->wake_fd);
}
