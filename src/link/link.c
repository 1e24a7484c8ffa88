#include "link/link.h"

#include <sys/socket.h>

void link_init(struct link *link, const struct link_ops *ops, const struct target *target, int fd)
{
    link->block.ops = &ops->block;
    link->block.size = link->info.size;
    link->target = target;
    link->fd = fd;
    link->trusted_until = &link->own_trusted_until;
    pthread_mutex_init(&link->beating, NULL);
    pthread_mutex_init(&link->lock, NULL);
}

int link_break(struct link *link, struct error *err)
{
    target_blame(link->target, err);
    pthread_mutex_lock(&link->lock);
    if (link->broken) {
        error_set(err, ENOTCONN, "%s", link->why.text);
    } else {
        link->why = *err;
        link->broken = true;
        link->is_stalled = true;
        shutdown(link->fd, SHUT_RD); /* Wakes the watcher and sends nothing. */
    }
    pthread_mutex_unlock(&link->lock);
    return error_nonzero(err->code);
}

int link_check(struct link *link, struct error *err)
{
    return link->broken ? FAIL(err, ENOTCONN, "%s", link->why.text) : 0;
}

int link_fail_as_stalled(struct link *link, struct error *err)
{
    return link_check(link, err)
               ? ENOTCONN
               : FAIL(err, EAGAIN, "%s is slow to answer", link->target->address.text);
}

int link_check_hurried(struct link *link, bool is_hurried, struct error *err)
{
    return is_hurried && link->is_stalled ? link_fail_as_stalled(link, err) : link_check(link, err);
}

void link_arm(struct link *link, struct stream *stream, const atomic_bool *impatient)
{
    int64_t timeout = link->target->timeout_ms;
    stream->cancel = &link->broken;
    stream->deadline = now_ms() + SLOW_REQUEST_TIMEOUTS * timeout;
    stream->patience_ms = timeout;
    stream->impatient = impatient;
    stream->on_silence = NULL;
}

static void beat_unless_watched(void *argument)
{
    struct link *link = argument;
    if (pthread_mutex_trylock(&link->beating))
        return;
    if (!link->is_watched)
        ((const struct link_ops *)link->block.ops)->beat(link);
    pthread_mutex_unlock(&link->beating);
}

void link_arm_claimed(struct link *link, struct stream *stream, const atomic_bool *impatient)
{
    link_arm(link, stream, impatient);
    stream->on_silence = link->is_watched ? NULL : beat_unless_watched;
    stream->silence_context = link;
}

void link_begin_watching(struct link *link)
{
    if (link->is_watched)
        return;
    pthread_mutex_lock(&link->beating);
    link->is_watched = true;
    pthread_mutex_unlock(&link->beating);
}

void link_extend_trust(struct link *link, int64_t sent_at)
{
    /* The margin allows for clocks that differ in speed. The step spares most requests a write to
     * memory that all threads share. */
    enum { MARGIN_MS = 50, STEP_MS = 50 };
    int64_t until = sent_at + EXT_CACHE_TRUST_MS - MARGIN_MS;
    if (until - *link->trusted_until >= STEP_MS)
        *link->trusted_until = until;
}

void link_publish_trust(struct link *link, _Atomic int64_t *trusted_until)
{
    assert(link->trusted_until == &link->own_trusted_until);
    *trusted_until = *link->trusted_until;
    link->trusted_until = trusted_until;
}

unsigned link_traits(struct block *block)
{
    const struct link *link = (struct link *)block;
    uint32_t flags = link->info.flags;
    return (link->broken ? 0 : BLOCK_LIVE) | (flags & EXT_READ_ONLY ? 0 : BLOCK_WRITABLE) |
           (flags & EXT_SPARSE ? BLOCK_SPARSE : 0) | (flags & EXT_FAST_ZERO ? BLOCK_FAST_ZERO : 0) |
           (link->extension ? BLOCK_BYTEWISE : 0) | (flags & EXT_SUMMED ? BLOCK_SUMMED : 0) |
           (flags & EXT_GIVES_SUMS ? BLOCK_GIVES_SUMS : 0) |
           (flags & EXT_TELLS_ALLOCATION ? BLOCK_TELLS_ALLOCATION : 0);
}

struct jbod_space link_space(struct link *link)
{
    pthread_mutex_lock(&link->lock);
    struct jbod_space space = link->space;
    pthread_mutex_unlock(&link->lock);
    return space;
}

void link_set_space(struct link *link, struct jbod_space space)
{
    pthread_mutex_lock(&link->lock);
    link->space = space;
    pthread_mutex_unlock(&link->lock);
}
