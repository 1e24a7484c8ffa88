/* A remote's state, and the requests' hold on its link.
 *
 *     UP --the link breaks--> DOWN --a new link, with the same data--> UP
 *                              |                                        ^
 *                              '--other data--> REFUSED --the same data-'
 *
 * While the remote is DOWN, requests wait for up to `reconnect_ms`. While it is REFUSED, they fail
 * at once. Once the writer is deposed or the remote is retired, it is REFUSED for good. */
#include "remote/internal.h"

void remote_publish_traits(struct remote *remote)
{
    ASSERT_LOCKED(&remote->lock);
    struct writer *writer = remote->options.writer;
    unsigned traits = remote->link ? link_traits(&remote->link->block) : remote->traits;
    if (remote->state != REMOTE_UP || remote->loss.unreported)
        traits &= ~(unsigned)BLOCK_LIVE;
    traits =
        remote->state == REMOTE_UP ? traits | BLOCK_ANSWERS : traits & ~(unsigned)BLOCK_ANSWERS;
    if (writer->read_only)
        traits &= ~(unsigned)BLOCK_WRITABLE;
    remote->traits = traits;
    writer->changes++;
    if (writer->is_resting)
        routine_wake(writer->wake);
}

void remote_notice_break(struct remote *remote)
{
    struct writer *writer = remote->options.writer;
    if (writer->deposed) {
        remote->state = REMOTE_REFUSED;
        remote->why = writer->why;
        remote_publish_traits(remote);
        pthread_cond_broadcast(&remote->changed);
    }
    if (remote->state != REMOTE_UP || !link_check(remote->link, &remote->why))
        return;
    remote->state = REMOTE_DOWN;
    remote->down_since = now_ms();
    remote_publish_traits(remote);
    if (!remote->connector.stopping && !remote->is_prepending)
        log_line(writer->log, "%s; reconnecting", remote->why.text);
}

int remote_hold_link(struct remote *remote, int64_t give_up, struct link **link, struct error *err)
{
    ASSERT_LOCKED(&remote->lock);
    remote_notice_break(remote);
    while (remote->state == REMOTE_DOWN && remote->connector.running) {
        int64_t deadline = remote->down_since + remote->options.reconnect_ms;
        if (deadline > give_up)
            deadline = give_up;
        if (now_ms() >= deadline)
            break;
        cond_wait_until(&remote->changed, &remote->lock, deadline);
    }
    if (remote->state != REMOTE_UP)
        return FAIL(err, remote->state == REMOTE_REFUSED ? ESTALE : ENOTCONN, "%s",
                    remote->why.text);
    assert(remote->link);
    remote->users++;
    *link = remote->link;
    return 0;
}

void remote_let_link_go(struct remote *remote)
{
    assert(remote->users > 0);
    remote_notice_break(remote);
    if ((--remote->users == 0 && remote->state != REMOTE_UP) || remote->waiting_for_room)
        pthread_cond_broadcast(&remote->changed);
}

int remote_fail_for_loss(const struct remote *remote, struct error *err)
{
    return FAIL(err, EREMOTEIO, "%s restarted and may have lost writes that were not flushed",
                remote_name(remote));
}
