/*     UP --the link breaks--> DOWN --a new link, with the same data--> UP
 *                              |                                        ^
 *                              '--other data--> LOST --the same data----'
 *
 * Requests wait while it is DOWN, and fail at once while it is LOST. */
#include "remote/remote.h"

#include "link/open.h"
#include "remote/backlog.h"
#include "remote/continuity.h"

#include <stdlib.h>

enum { FIRST_BACKOFF_MS = 20, LAST_BACKOFF_MS = 500, LOST_BACKOFF_MS = 2000 };

/* What a restart may have dropped and the backlog could not resend. */
struct loss {
    bool unreported;     /* The next flush must fail. */
    uint64_t reports;    /* So must any flush under way when it does. */
    uint64_t start, end; /* Reads here fail until then. */
};

struct remote {
    struct block block;
    struct remote_options options;
    struct routine keeper;
    int64_t backoff_ms; /* The keeper's own. */
    atomic_uint traits;

    pthread_mutex_t lock; /* Guards the rest. While `link` is NULL only the keeper is at work. */
    pthread_cond_t changed;
    struct link *link;
    unsigned users;
    enum remote_state state;
    int64_t down_since;
    struct error why;
    uint64_t errors, reconnections;
    struct continuity continuity;
    struct backlog backlog;
    struct loss loss;
};

/* One attempt at a request. */
struct attempt {
    const struct block_request *request; /* Or the flush that must precede it. */
    struct link *link;
    uint64_t backlog_mark, loss_reports;
};

static void publish_traits(struct remote *remote)
{
    unsigned traits = remote->link ? link_traits(&remote->link->block) : remote->traits;
    bool live = remote->state == REMOTE_UP && !remote->loss.unreported;
    remote->traits = live ? traits : traits & ~(unsigned)BLOCK_LIVE;
    if (remote->options.changes)
        ++*remote->options.changes;
}

static void notice_break(struct remote *remote)
{
    if (remote->state != REMOTE_UP || !link_check(remote->link, &remote->why))
        return;
    remote->state = REMOTE_DOWN;
    remote->down_since = now_ms();
    publish_traits(remote);
    if (!remote->keeper.stopping)
        log_line(remote->options.log, "%s; reconnecting", remote->why.text);
}

static int fail_for_loss(const struct remote *remote, struct error *err)
{
    return FAIL(err, EIO, "%s restarted and may have lost writes that were not flushed",
                remote->options.target.address.text);
}

static int await_link(struct remote *remote, int64_t give_up, struct error *err)
{
    notice_break(remote);
    while (remote->state == REMOTE_DOWN && remote->keeper.running) {
        int64_t deadline = remote->down_since + remote->options.reconnect_ms;
        if (deadline > give_up)
            deadline = give_up;
        if (now_ms() >= deadline)
            break;
        cond_wait_until(&remote->changed, &remote->lock, deadline);
    }
    if (remote->state == REMOTE_UP)
        return 0;
    return FAIL(err, remote->state == REMOTE_LOST ? ESTALE : ENOTCONN, "%s", remote->why.text);
}

/* A replay that was cut short could leave an older change on top of a durable one. */
static bool needs_flush_first(const struct remote *remote, const struct block_request *request)
{
    return request->fua && backlog_overlaps(&remote->backlog, request->offset, request->length);
}

static int begin_attempt(struct remote *remote, const struct block_request *request, bool flushed,
                         int64_t give_up, struct attempt *attempt, struct error *err)
{
    pthread_mutex_lock(&remote->lock);
    int rc = await_link(remote, give_up, err);
    const struct loss *loss = &remote->loss;
    if (!rc && !block_op_changes(request->op) && request->offset < loss->end &&
        request->offset + request->length > loss->start)
        rc = fail_for_loss(remote, err);
    if (!rc) {
        remote->users++;
        if (!flushed && needs_flush_first(remote, request))
            request = &INTERNAL_FLUSH;
        *attempt = (struct attempt){request, remote->link, 0, loss->reports};
        if (request->op == BLOCK_FLUSH)
            attempt->backlog_mark = backlog_mark(&remote->backlog);
    }
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

static int note_flush(struct remote *remote, const struct attempt *attempt, struct error *err)
{
    backlog_flushed(&remote->backlog, attempt->backlog_mark);
    if (remote->loss.unreported) {
        if (attempt->request->internal)
            return fail_for_loss(remote, err);
        remote->loss = (struct loss){.reports = remote->loss.reports + 1};
        publish_traits(remote);
    }
    return remote->loss.reports == attempt->loss_reports ? 0 : fail_for_loss(remote, err);
}

/* A change enters the backlog while the link is still in use, so no replay can miss it. */
static int end_attempt(struct remote *remote, const struct attempt *attempt, int rc,
                       struct error *err)
{
    const struct block_request *request = attempt->request;
    pthread_mutex_lock(&remote->lock);
    if (!rc && request->op == BLOCK_FLUSH)
        rc = note_flush(remote, attempt, err);
    if (!rc && block_op_changes(request->op)) {
        remote->continuity.has_written = true;
        if (attempt->link->info.flags & EXT_DURABLE && !request->fua)
            backlog_add(&remote->backlog, request);
    }
    remote->errors += rc != 0;
    notice_break(remote);
    if (--remote->users == 0 && remote->state != REMOTE_UP)
        pthread_cond_broadcast(&remote->changed);
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

static int remote_submit(struct block *block, const struct block_request *request,
                         struct error *err)
{
    struct remote *remote = (struct remote *)block;
    bool flushed = false;
    /* The request has its own limit, in case the link keeps coming back only to fail again. */
    for (int64_t give_up = NO_DEADLINE;;) {
        struct attempt attempt;
        int rc = begin_attempt(remote, request, flushed, give_up, &attempt, err);
        if (rc)
            return rc;
        rc = block_submit(&attempt.link->block, attempt.request, err);
        rc = end_attempt(remote, &attempt, rc, err);
        if (!rc && attempt.request != request) {
            flushed = true;
            continue;
        }
        if (rc != ENOTCONN)
            return rc;
        if (give_up == NO_DEADLINE)
            give_up = now_ms() + remote->options.reconnect_ms;
        if (now_ms() >= give_up)
            return rc;
    }
}

static void note_loss(struct remote *remote, const struct ext_info *now)
{
    const struct ext_info *before = &remote->continuity.info;
    struct loss *loss = &remote->loss;
    struct error message;
    fail_for_loss(remote, &message);
    log_line(remote->options.log, "%s; the next flush will fail", message.text);
    pthread_mutex_lock(&remote->lock);
    loss->unreported = true;
    /* Under the same kernel the writes are still in its page cache, so reads see them. */
    if (id_is_none(&now->host_boot) || !id_equal(&now->host_boot, &before->host_boot)) {
        loss->start = remote->backlog.start;
        loss->end = remote->backlog.end;
    }
    pthread_mutex_unlock(&remote->lock);
}

static int recover_unflushed(struct remote *remote, struct link *link, struct error *err)
{
    const struct ext_info *before = &remote->continuity.info, *now = &link->info;
    if (id_equal(&now->boot, &before->boot))
        return 0;
    if (id_equal(&now->synced_boot, &before->boot)) {
        backlog_flushed(&remote->backlog, backlog_mark(&remote->backlog));
        return 0;
    }
    int rc = backlog_replay(&remote->backlog, &link->block, err);
    if (!rc && !list_is_empty(&remote->backlog.entries))
        remote->continuity.has_written = true;
    if (!rc && !backlog_is_complete(&remote->backlog))
        note_loss(remote, now);
    return rc;
}

static void close_link_when_unused(struct remote *remote)
{
    pthread_mutex_lock(&remote->lock);
    notice_break(remote);
    while (remote->users)
        pthread_cond_wait(&remote->changed, &remote->lock);
    struct link *link = remote->link;
    remote->link = NULL;
    pthread_mutex_unlock(&remote->lock);
    block_close(&link->block);
}

static void note_reconnection(struct remote *remote, struct link *link, const struct error *err)
{
    pthread_mutex_lock(&remote->lock);
    if (link) {
        log_line(remote->options.log, "%s is connected again", remote->options.target.address.text);
        remote->link = link;
        remote->continuity.info = link->info;
        remote->state = REMOTE_UP;
        remote->reconnections++;
    } else if (err->code == ESTALE && remote->state != REMOTE_LOST) {
        log_line(remote->options.log, "%s; refusing to use it", err->text);
        remote->state = REMOTE_LOST;
        remote->why = *err;
    } else if (remote->state == REMOTE_DOWN) {
        remote->why = *err;
    }
    publish_traits(remote);
    pthread_cond_broadcast(&remote->changed);
    pthread_mutex_unlock(&remote->lock);
}

static int64_t reconnect(struct remote *remote)
{
    struct link *link = NULL;
    struct error err;
    if (!link_open(&remote->options.target, true, &remote->keeper.stopping, &link, &err) &&
        (continuity_resume(&remote->continuity, link, &err) ||
         recover_unflushed(remote, link, &err))) {
        block_close(&link->block);
        link = NULL;
    }
    note_reconnection(remote, link, &err);
    if (link)
        return 0;
    remote->backoff_ms =
        2 * remote->backoff_ms < LAST_BACKOFF_MS ? 2 * remote->backoff_ms : LAST_BACKOFF_MS;
    return err.code == ESTALE ? LOST_BACKOFF_MS : remote->backoff_ms;
}

static int64_t keep(void *argument)
{
    struct remote *remote = argument;
    if (!remote->link)
        return reconnect(remote);
    link_watch(remote->link);
    if (!remote->link->broken)
        return 0;
    close_link_when_unused(remote);
    remote->backoff_ms = FIRST_BACKOFF_MS;
    return FIRST_BACKOFF_MS;
}

static unsigned remote_traits(struct block *block)
{
    return ((struct remote *)block)->traits;
}

static void remote_close(struct block *block)
{
    struct remote *remote = (struct remote *)block;
    struct error closing;
    error_set(&closing, ECANCELED, "closing");
    pthread_mutex_lock(&remote->lock);
    remote->keeper.stopping = true;
    if (remote->link)
        link_break(remote->link, &closing);
    pthread_mutex_unlock(&remote->lock);
    routine_stop(&remote->keeper);
    if (remote->link)
        block_close(&remote->link->block);
    continuity_end(&remote->continuity);
    backlog_flushed(&remote->backlog, UINT64_MAX);
    free(remote);
}

int remote_open(const struct remote_options *options, const atomic_bool *cancel, struct block **out,
                struct error *err)
{
    static const struct block_ops OPS = {
        .submit = remote_submit, .traits = remote_traits, .close = remote_close};
    struct remote *remote = calloc(1, sizeof *remote);
    if (!remote)
        return FAIL_MEMORY(err);
    remote->block.ops = &OPS;
    remote->options = *options;
    routine_init(&remote->keeper, keep, remote);
    pthread_mutex_init(&remote->lock, NULL);
    pthread_cond_init(&remote->changed, NULL);
    backlog_init(&remote->backlog, options->backlog_size);
    int rc = link_open(&remote->options.target, true, cancel, &remote->link, err);
    if (rc || (rc = continuity_begin(&remote->continuity, remote->link, err))) {
        remote_close(&remote->block);
        return rc;
    }
    remote->block.size = remote->link->block.size;
    publish_traits(remote);
    *out = &remote->block;
    return 0;
}

int remote_start(struct block *remote, struct error *err)
{
    return routine_start(&((struct remote *)remote)->keeper, err);
}

void remote_report(struct block *block, struct remote_report *report)
{
    struct remote *remote = (struct remote *)block;
    pthread_mutex_lock(&remote->lock);
    *report = (struct remote_report){.state = remote->state,
                                     .extension = !remote->continuity.ledger,
                                     .dialect = remote->continuity.info.dialect,
                                     .errors = remote->errors,
                                     .reconnections = remote->reconnections,
                                     .why = remote->why};
    pthread_mutex_unlock(&remote->lock);
}
