/* Follows a server to another address. Opening a new remote there would forget the backlog and
 * the continuity, so the move is an ordinary reconnection that uses another address:
 *
 *     the caller proposes it --> the connector resumes there --> the same data: it stays there
 *                                                            '-> other data: it goes back
 */
#include "link/open.h"
#include "remote/internal.h"

#include <stdlib.h>

static int refuse_move(const struct remote *remote, const struct target *target, struct error *err)
{
    return FAIL(err, ESTALE, "%s is not the server that answers at %s", target->address.text,
                remote_name(remote));
}

/* A link that works is given up only for another way to the very same server process. A copy of
 * its disks has the same identity, but lacks whatever was written a moment ago. */
static int leave_link(struct remote *remote, const struct target *target, struct error *err)
{
    struct block_extent unused;
    struct link *link, *other;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, 0, &link, err);
    pthread_mutex_unlock(&remote->lock);
    if (rc)
        return 0;
    if (!link->extension) {
        rc = refuse_move(remote, target, err);
    } else if (!(rc = link_open(target, true, &remote->connector.stopping, &other, err))) {
        bool has_same_disks =
            other->extension && id_equal(&other->info.identity, &link->info.identity);
        bool is_same_process = has_same_disks && id_equal(&other->info.boot, &link->info.boot);
        block_close(&other->block);
        if (is_same_process) {
            error_set(err, ENOTCONN, "the server is moving to %s", target->address.text);
            link_break(link, err);
        } else if (has_same_disks) { /* If the old machine has vanished, this breaks the link. */
            block_find_extent(&link->block, 0, 1, &unused, err);
        }
        if (!has_same_disks || !link->broken)
            rc = refuse_move(remote, target, err);
    }
    pthread_mutex_lock(&remote->lock);
    remote_let_link_go(remote);
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

int remote_move(struct block *block, const struct address *address, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    assert(remote->connector.running);
    struct move *move = calloc(1, sizeof *move);
    if (!move)
        return FAIL_MEMORY(err);
    move->target = *remote->target;
    move->target.address = *address;
    int rc = leave_link(remote, &move->target, err);
    if (!rc) {
        pthread_mutex_lock(&remote->lock);
        assert(!remote->proposed_move);
        remote->proposed_move = move;
        routine_wake(&remote->connector);
        while (!move->is_answered)
            pthread_cond_wait(&remote->changed, &remote->lock);
        pthread_mutex_unlock(&remote->lock);
        if ((rc = move->refusal.code))
            *err = move->refusal;
    }
    if (rc)
        free(move);
    return rc == EOWNERDEAD ? err->code = ESTALE : rc;
}

struct move *remote_proposed_move(struct remote *remote)
{
    pthread_mutex_lock(&remote->lock);
    struct move *move = remote->proposed_move;
    pthread_mutex_unlock(&remote->lock);
    return move;
}

void remote_accept_move(struct remote *remote, struct move *move)
{
    log_line(remote->options.writer->log, "%s has moved to %s; name it in %s= from now on",
             remote_name(remote), move->target.address.text,
             id_is_none(&move->target.volume) ? "server" : "pool");
    remote->target = &move->target;
    move->earlier = remote->last_move;
    remote->last_move = move;
    if (remote->options.slot)
        remote->options.slot->address = move->target.address;
}

void remote_answer_move(struct remote *remote, struct move *move, const struct error *refusal)
{
    pthread_mutex_lock(&remote->lock);
    assert(move == remote->proposed_move && !refusal == (move == remote->last_move));
    if (refusal)
        move->refusal = *refusal;
    move->is_answered = true;
    remote->proposed_move = NULL;
    pthread_cond_broadcast(&remote->changed);
    pthread_mutex_unlock(&remote->lock);
}

const struct address *remote_address(struct block *block)
{
    return &((struct remote *)block)->target->address;
}
