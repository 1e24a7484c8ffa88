/* A remote's requests. A request whose link breaks is sent again on the next link, and each try
 * is an attempt:
 *
 *     begin_attempt   wait for a link; for a change, reserve room in the backlog
 *     send            without the lock
 *     end_attempt     add a change to the backlog, or free the changes that a flush has covered
 *
 * The backlog's room is limited. The flusher thread starts a flush when half of it is used, or
 * sooner for a stream. A change that finds no room flushes first, which slows the client to the
 * pace of the disk. */
#include "link/extension.h"
#include "remote/internal.h"
#include "util/numbers.h"

enum { MARK_INTERVAL_MS = 1000, FLUSH_RETRY_MS = 500, IDLE_MS = 60000 };
/* Large writes are flushed after this much, so that the disk works while more arrive. Small ones
 * lose by it: they lie far apart, and are often written again. */
enum { STREAM_FLUSH_BYTES = 4 * MIB };

struct attempt {
    struct block_request request;
    bool is_preliminary; /* `request` is a flush that must come before the caller's request. */
    struct link *link;
    uint64_t covers_up_to; /* The newest change in the backlog when the attempt began. */
    uint64_t loss_reports; /* The remote's count of reported losses at that time. */
    uint64_t reserved;     /* Room in the backlog for `copy`. */
    struct backlog_entry *copy;
};

static uint64_t backlog_room(const struct remote *remote)
{
    const struct writer *writer = remote->options.writer;
    return writer->retain_size / max_u64(writer->remotes, 1);
}

static bool flush_is_due(const struct remote *remote)
{
    const struct backlog *backlog = &remote->backlog;
    return backlog->used > backlog_room(remote) / 2 || backlog->streamed >= STREAM_FLUSH_BYTES;
}

/* Whether a power cut could undo the request after the server has acknowledged it. */
static bool is_volatile(const struct link *link, const struct block_request *request)
{
    return block_op_changes(request->op) && !request->fua && link->info.flags & EXT_DURABLE;
}

/* One change always fits, so that any size of room makes progress. */
static bool has_room(const struct remote *remote, uint64_t cost)
{
    uint64_t taken = remote->backlog.used + remote->reserved;
    return !taken || taken + cost <= backlog_room(remote);
}

/* Reserves room in the backlog for the attempt's change, or returns true if a flush must free
 * some first. */
static bool reserve_room(struct remote *remote, struct attempt *attempt)
{
    uint64_t cost = backlog_cost(&attempt->request);
    remote->waiting_for_room++;
    while (!has_room(remote, cost) && !remote->backlog.used)
        pthread_cond_wait(&remote->changed, &remote->lock);
    remote->waiting_for_room--;
    if (!has_room(remote, cost))
        return true;
    remote->reserved += attempt->reserved = cost;
    attempt->copy = backlog_prepare(&remote->backlog, &attempt->request, backlog_room(remote));
    return false;
}

static void plan_attempt(struct remote *remote, struct attempt *attempt)
{
    struct block_request *request = &attempt->request;
    /* If a FUA change overlaps the backlog, flush first. Otherwise a replay would write the older
     * change over it, and a crash at that moment would lose a write that was acknowledged as
     * durable. */
    if (request->fua)
        attempt->is_preliminary =
            backlog_overlaps(&remote->backlog, request->offset, request->length);
    else if (remote->options.writer->retain_size && is_volatile(attempt->link, request))
        attempt->is_preliminary = reserve_room(remote, attempt);
    if (attempt->is_preliminary)
        *request = (struct block_request){
            .op = BLOCK_FLUSH, .internal = true, .schedule = request->schedule};
    attempt->covers_up_to = remote->backlog.newest;
    attempt->loss_reports = remote->loss.reports;
}

static int begin_attempt(struct remote *remote, int64_t give_up, struct attempt *attempt,
                         struct error *err)
{
    const struct block_request *request = &attempt->request;
    const struct loss *loss = &remote->loss;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, give_up, &attempt->link, err);
    if (!rc && !block_op_changes(request->op) && request->offset < loss->end &&
        request->offset + request->length > loss->start) {
        rc = remote_fail_for_loss(remote, err);
        remote_let_link_go(remote);
    }
    if (!rc)
        plan_attempt(remote, attempt);
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

/* Accounts for a flush that the server has carried out. It still fails if writes were lost
 * before it; see struct loss. */
static int note_flush(struct remote *remote, const struct attempt *attempt, struct error *err)
{
    backlog_flushed(&remote->backlog, attempt->covers_up_to);
    remote->continuity->has_unflushed = remote->backlog.newest != remote->backlog.flushed;
    /* A flush that only frees the backlog for a change has done its job. If it failed, a write
     * larger than the backlog could never succeed, nor could the user's flush that follows it. */
    if (attempt->is_preliminary)
        return 0;
    if (remote->loss.unreported) {
        if (attempt->request.internal)
            return remote_fail_for_loss(remote, err);
        remote->loss = (struct loss){.reports = remote->loss.reports + 1};
        remote->continuity->has_unreported_loss = false;
        remote_publish_traits(remote);
    }
    return remote->loss.reports == attempt->loss_reports ? 0 : remote_fail_for_loss(remote, err);
}

static void note_change(struct remote *remote, struct attempt *attempt)
{
    continuity_note_change(remote->continuity, attempt->link);
    remote->needs_mark = true;
    if (!is_volatile(attempt->link, &attempt->request))
        return;
    if (!remote->continuity->has_unflushed)
        remote->continuity->has_unflushed = true;
    backlog_add(&remote->backlog, &attempt->request, attempt->copy);
    attempt->copy = NULL;
    if (flush_is_due(remote) && !remote->flusher_is_called) {
        remote->flusher_is_called = true;
        routine_wake(&remote->flusher);
    }
}

/* A change enters the backlog before its hold on the link ends. A replay starts only when nobody
 * holds the old link, so it cannot miss an acknowledged change. */
static int end_attempt(struct remote *remote, struct attempt *attempt, int rc, struct error *err)
{
    pthread_mutex_lock(&remote->lock);
    assert(remote->link == attempt->link && remote->reserved >= attempt->reserved);
    remote->reserved -= attempt->reserved;
    if (!rc && attempt->request.op == BLOCK_FLUSH)
        rc = note_flush(remote, attempt, err);
    if (!rc && block_op_changes(attempt->request.op))
        note_change(remote, attempt);
    if (attempt->copy)
        backlog_abandon(&remote->backlog, attempt->copy);
    if (rc == ENOSPC || remote->room.is_full)
        remote_note_room(remote, &attempt->request, rc);
    remote->errors += rc && rc != EAGAIN;
    remote_let_link_go(remote);
    pthread_mutex_unlock(&remote->lock);
    if (rc == ENOSPC)
        event_raise(remote->options.writer->event, EVENT_OUT_OF_SPACE, remote_name(remote));
    return rc;
}

static int retry_while_link_breaks(struct remote *remote, const struct block_request *request,
                                   struct error *err)
{
    /* The request has its own limit, in case the link keeps coming back only to fail again. */
    for (int64_t give_up = NO_DEADLINE;;) {
        struct attempt attempt = {.request = *request};
        int rc = begin_attempt(remote, give_up, &attempt, err);
        if (rc)
            return rc;
        if (attempt.copy)
            backlog_fill(attempt.copy, request);
        if (attempt.reserved && !attempt.copy)
            rc = FAIL_MEMORY(err);
        else
            rc = block_submit(&attempt.link->block, &attempt.request, err);
        rc = end_attempt(remote, &attempt, rc, err);
        if (!rc && attempt.is_preliminary)
            continue;
        if (rc != ENOTCONN)
            return rc;
        if (give_up == NO_DEADLINE)
            give_up = now_ms() + remote->options.reconnect_ms;
        if (now_ms() >= give_up)
            return rc;
    }
}

/* A large write goes in pieces, so that some can be flushed while others are sent. */
static int change_in_pieces(struct remote *remote, const struct block_request *request,
                            struct error *err)
{
    uint64_t piece = max_u64(round_down(backlog_room(remote) / 4, SUM_BLOCK), SUM_BLOCK);
    if (request->op != BLOCK_WRITE || request->fua || request->length <= piece)
        return retry_while_link_breaks(remote, request, err);
    int rc = 0;
    for (uint64_t done = 0, size; !rc && done < request->length; done += size) {
        size = min_u64(piece - (request->offset + done) % SUM_BLOCK, request->length - done);
        struct block_request part = block_request_part(request, done, size);
        rc = retry_while_link_breaks(remote, &part, err);
    }
    return rc;
}

static int submit_change(struct remote *remote, const struct block_request *request,
                         struct error *err)
{
    const struct writer *writer = remote->options.writer;
    if (writer->read_only)
        return FAIL(err, EROFS, "the export is read-only");
    if (!writer->retain_size)
        return retry_while_link_breaks(remote, request, err);
    struct range_hold hold;
    range_acquire(&remote->ranges, &hold, request->offset, request->offset + request->length);
    int rc = change_in_pieces(remote, request, err);
    range_release(&remote->ranges, &hold);
    return rc;
}

int remote_submit(struct block *block, const struct block_request *request, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    switch (request->op) {
    case BLOCK_WRITE:
    case BLOCK_ZERO:
    case BLOCK_TRIM:
    case BLOCK_SPOIL:
        return submit_change(remote, request, err);
    case BLOCK_READ:
    case BLOCK_FLUSH:
    case BLOCK_EXTENT:
    case BLOCK_CHECKSUM:
    case BLOCK_SUMS:
    case BLOCK_DOUBT:
        return retry_while_link_breaks(remote, request, err);
    default:
        return block_refuse("a remote JBOD", request, err);
    }
}

int remote_mark(struct block *block, struct error *err)
{
    struct remote *remote = (struct remote *)block;
    struct link *link;
    if (!block_has(block, BLOCK_WRITABLE))
        return 0;
    pthread_mutex_lock(&remote->lock);
    int rc = remote_hold_link(remote, 0, &link, err);
    if (!rc) {
        remote->needs_mark = false;
        remote->marked_at = now_ms();
        if (link->info.flags & EXT_REVISED) {
            uint64_t count = ++remote->continuity->count;
            pthread_mutex_unlock(&remote->lock);
            rc = extension_link_mark(link, count, err);
            pthread_mutex_lock(&remote->lock);
            if (!rc) {
                continuity_note_mark(remote->continuity, count);
                remote->info.flags &= ~(uint32_t)EXT_MODIFIED;
            }
        }
        remote_let_link_go(remote);
    }
    pthread_mutex_unlock(&remote->lock);
    return rc;
}

/* The flusher thread's step. It also sends a MARK about once a second while there are changes,
 * so that a backup from before shows as older; an array's members have labels for that. Failures
 * are ignored here, since the client's next request will meet them. */
int64_t remote_flush_in_background(void *argument)
{
    struct remote *remote = argument;
    struct error ignored;
    pthread_mutex_lock(&remote->lock);
    bool is_due = remote->flusher_is_called = flush_is_due(remote);
    bool needs_mark = remote->needs_mark && !remote->options.judge &&
                      now_ms() - remote->marked_at >= MARK_INTERVAL_MS;
    pthread_mutex_unlock(&remote->lock);
    if (needs_mark)
        remote_mark(&remote->block, &ignored);
    if (!is_due) /* note_change wakes it for a flush. */
        return remote->options.judge ? IDLE_MS : MARK_INTERVAL_MS / 2;
    struct attempt attempt = {.request = INTERNAL_FLUSH};
    if (begin_attempt(remote, 0, &attempt, &ignored))
        return FLUSH_RETRY_MS;
    int rc = block_submit(&attempt.link->block, &attempt.request, &ignored);
    return end_attempt(remote, &attempt, rc, &ignored) ? FLUSH_RETRY_MS : 0;
}
