/* Makes a remote's links and watches them. While a link was down, the server may have restarted,
 * been restored from a backup, or served another writer. So a new link is used only after these
 * steps:
 *
 *     resume     claim the JBOD, if its identity and last writer are as this writer left them
 *     judge      for an array's member, let the array look at the label
 *     mark       raise the count, so that a reader that came in between sees the writer's return
 *     replay     if the server has restarted, send the unflushed changes again */
#include "link/extension.h"
#include "link/open.h"
#include "remote/internal.h"
#include "util/numbers.h"

#include <stdlib.h>

enum { FIRST_BACKOFF_MS = 20, LAST_BACKOFF_MS = 500, REFUSED_BACKOFF_MS = 2000, BLIP_MS = 1000 };

static unsigned claim_flags(const struct remote *remote)
{
    const struct writer *writer = remote->options.writer;
    return (writer->read_only ? EXT_FLAG_READER : 0) | (writer->caches ? EXT_FLAG_CACHES : 0);
}

/* The name under which this writer claims this JBOD. It is the same for each link to one
 * address, so that a new claim ends one that lingers. It differs between addresses, so that one
 * JBOD listed under two of them shows as a duplicate. */
static uint64_t client_name(const struct remote *remote)
{
    const char *address = remote_name(remote);
    struct id hash = id_derive(address, strlen(address));
    return (remote->options.writer->name ^ ext_client_name(&hash)) | 1;
}

/* Whether the server's machine has stayed up, so that its kernel still has the unflushed
 * changes. */
static bool shares_page_cache(const struct remote *remote, const struct link *link)
{
    const struct id *now = &link->info.host_boot;
    return !id_is_none(now) && id_equal(now, &remote->continuity->host_boot);
}

/* Whether the server is the same process as before, or that process synced everything as it
 * ended. */
static bool has_kept_its_changes(const struct remote *remote, const struct link *link)
{
    const struct id *before = &remote->continuity->boot;
    return id_equal(&link->info.boot, before) || id_equal(&link->info.synced_boot, before);
}

static void note_loss(struct remote *remote, struct block_range lost)
{
    struct loss *loss = &remote->loss;
    struct error message;
    remote_fail_for_loss(remote, &message);
    log_line(remote->options.writer->log, "%s; the next flush will fail", message.text);
    pthread_mutex_lock(&remote->lock);
    remote->continuity->has_unreported_loss = loss->unreported = true;
    /* Even if the server's machine has stayed up: a failed sync drops writes from its cache. */
    loss->start = loss->start == loss->end ? lost.offset : min_u64(loss->start, lost.offset);
    loss->end = max_u64(loss->end, lost.offset + lost.length);
    pthread_mutex_unlock(&remote->lock);
}

static int recover_unflushed(struct remote *remote, struct link *link, struct error *err)
{
    if (id_equal(&link->info.boot, &remote->continuity->boot))
        return 0;
    if (has_kept_its_changes(remote, link)) {
        pthread_mutex_lock(&remote->lock);
        backlog_flushed(&remote->backlog, remote->backlog.newest);
        remote->continuity->has_unflushed = false;
        pthread_mutex_unlock(&remote->lock);
        return 0;
    }
    struct block_range lost;
    if (backlog_replay(&remote->backlog, &link->block, &lost, err))
        return FAIL_WITHIN(err, "cannot send the unflushed writes again");
    if (!list_is_empty(&remote->backlog.entries))
        continuity_note_change(remote->continuity, link);
    if (lost.length)
        note_loss(remote, lost);
    return 0;
}

/* For an array's member, only the label can prove a successor. If the server names an unknown
 * writer and the label does not, the member is refused, but this writer is not deposed. */
static int resume_and_judge(struct remote *remote, struct link *link, struct error *err)
{
    const struct remote_options *options = &remote->options;
    int rc = continuity_resume(remote->continuity, remote->known_signatures, link,
                               claim_flags(remote), err);
    if (!options->judge || (rc && rc != EOWNERDEAD && rc != ESTALE && rc != EBUSY) ||
        (rc == EOWNERDEAD && options->writer->read_only))
        return rc;
    struct error finding;
    int verdict = options->judge(options->judge_context, &link->block, &finding);
    if (verdict && (!rc || verdict != ESTALE))
        return FAIL(err, verdict, "%s", finding.text);
    return rc == EOWNERDEAD ? FAIL(err, ESTALE, "%s", err->text) : rc;
}

static int mark_return(struct remote *remote, struct link *link, struct error *err)
{
    if (!remote->continuity->has_written || !(link->info.flags & EXT_REVISED) ||
        link->info.flags & EXT_READ_ONLY)
        return 0;
    uint64_t count = ++remote->continuity->count;
    int rc = extension_link_mark(link, count, err);
    if (!rc)
        continuity_note_mark(remote->continuity, count);
    return rc;
}

/* Puts a link into service. The caller holds `lock`. */
static void put_in_service(struct remote *remote, struct link *link)
{
    ASSERT_LOCKED(&remote->lock);
    assert(!remote->link && !remote->users);
    /* An older server cannot say how long its last holder's cache is trusted, so the first link
     * assumes the longest grace. On later links, the last holder was this writer. */
    bool cannot_say = link->extension && !(link->info.flags & EXT_REVISED) && !remote->block.size;
    writer_extend_grace(remote->options.writer,
                        cannot_say ? EXT_CACHE_TRUST_MS : link->info.grace_ms);
    continuity_note_boot(remote->continuity, link);
    link_publish_trust(link, &remote->trusted_until);
    remote->may_have_header = false;
    remote->link = link;
    remote->info = link->info;
    remote->server = link->opened.server;
    remote->room.space = link_space(link);
    remote->state = REMOTE_UP;
    remote_publish_traits(remote);
}

static void note_reconnection(struct remote *remote, struct link *link, const struct error *err)
{
    log_sink log = remote->options.writer->log;
    pthread_mutex_lock(&remote->lock);
    if (remote->is_retired) {
        remote->link = link;
    } else if (link) {
        log_line(log, "%s is connected again", remote_name(remote));
        put_in_service(remote, link);
        remote->reconnections++;
    } else if (err->code == ESTALE &&
               (remote->state != REMOTE_REFUSED || strcmp(err->text, remote->why.text) != 0)) {
        log_line(log, "%s; refusing to use it", err->text);
        remote->state = REMOTE_REFUSED;
        remote->why = *err;
        remote_publish_traits(remote);
    } else if (remote->state == REMOTE_DOWN) {
        remote->why = *err;
    }
    remote_notice_break(remote);
    pthread_cond_broadcast(&remote->changed);
    pthread_mutex_unlock(&remote->lock);
}

/* Tells the operator of an outage that lasts, and of its end. An array raises these events
 * itself, since one member says little about the whole. */
static void raise_events(struct remote *remote, bool is_up)
{
    bool has_failed =
        !is_up && (remote->failure_is_raised || now_ms() - remote->down_since >= BLIP_MS);
    if (!remote->options.judge && !remote->connector.stopping &&
        has_failed != remote->failure_is_raised)
        event_raise(remote->options.writer->event, has_failed ? EVENT_FAILED : EVENT_CLEAN,
                    remote_name(remote));
    remote->failure_is_raised = has_failed;
}

/* Opens a link, and claims the JBOD if it has the same data. */
static int resume_at(struct remote *remote, const struct target *target, struct link **link,
                     struct error *err)
{
    int rc = link_open(target, true, &remote->connector.stopping, link, err);
    if (!rc && (rc = resume_and_judge(remote, *link, err)))
        block_close(&(*link)->block);
    return rc;
}

/* With a `move`, it tries that address, where a failure says nothing about this JBOD. */
static int64_t reconnect(struct remote *remote, struct move *move)
{
    struct link *link;
    struct error err;
    int rc = resume_at(remote, move ? &move->target : remote->target, &link, &err);
    if (move && rc) {
        remote_answer_move(remote, move, &err);
        return 0;
    }
    if (move) /* The next steps change the JBOD there, so there is no way back. */
        remote_accept_move(remote, move);
    if (!rc &&
        ((rc = writer_check(remote->options.writer, &err)) ||
         (rc = mark_return(remote, link, &err)) || (rc = recover_unflushed(remote, link, &err))))
        block_close(&link->block);
    if (rc)
        link = NULL;
    if (rc == EOWNERDEAD)
        writer_depose(remote->options.writer, remote_name(remote), &err);
    note_reconnection(remote, link, &err);
    if (move)
        remote_answer_move(remote, move, NULL);
    raise_events(remote, link);
    if (link)
        return 0;
    remote->backoff_ms =
        2 * remote->backoff_ms < LAST_BACKOFF_MS ? 2 * remote->backoff_ms : LAST_BACKOFF_MS;
    return rc == ESTALE ? REFUSED_BACKOFF_MS : remote->backoff_ms;
}

void remote_close_link(struct remote *remote)
{
    pthread_mutex_lock(&remote->lock);
    remote_notice_break(remote);
    while (remote->users)
        pthread_cond_wait(&remote->changed, &remote->lock);
    struct link *link = remote->link;
    remote->link = NULL;
    pthread_mutex_unlock(&remote->lock);
    if (link)
        block_close(&link->block);
}

static void watch_lanes(struct remote *remote)
{
    struct lanes_report lanes = extension_link_lanes(remote->link);
    bool lacks_lanes = lanes.refusal.code;
    if (remote->link->broken || lacks_lanes == remote->lacks_lanes)
        return;
    remote->lacks_lanes = lacks_lanes;
    if (lacks_lanes)
        log_line(remote->options.writer->log,
                 "%s: cannot open another lane, so fewer requests run at once until it can: %s",
                 remote_name(remote), lanes.refusal.text);
    else
        log_line(remote->options.writer->log, "%s takes new lanes again", remote_name(remote));
}

/* Returns how long to rest. A resting writer sends two heartbeats to a lease, and at least one a
 * second, since they also bring the news of a call. The first after a rest goes at once, because a
 * request may be waiting for the trust that it renews. */
static int64_t watch_link(struct remote *remote)
{
    enum { LEASE_PERCENT = 45, LONGEST_REST_MS = 1000, DEMAND_LASTS_MS = 400 };
    struct writer *writer = remote->options.writer;
    struct link *link = remote->link;
    link_begin_watching(link);
    link->is_in_demand = now_ms() < writer->in_demand_until;
    link->is_expendable = writer->needs_majority;
    if (remote->was_resting)
        extension_link_beat(link);
    else
        link_watch(link);
    struct jbod_space news = link_space(link);
    if (news.is_in_demand)
        writer->pool_in_demand_until = now_ms() + DEMAND_LASTS_MS;
    if (writer->on_call && news.has_call)
        writer->on_call(writer->call_context, &link->target->address, link->info.session);
    remote->was_resting = writer->is_resting && link->extension;
    uint64_t rest_ms = (uint64_t)link->opened.lease_ms * LEASE_PERCENT / 100;
    return remote->was_resting ? (int64_t)min_u64(rest_ms, LONGEST_REST_MS) : 0;
}

int64_t remote_keep_connected(void *argument)
{
    struct remote *remote = argument;
    struct error why;
    struct move *move = remote_proposed_move(remote);
    if (writer_check(remote->options.writer, &why)) { /* The successor may want this JBOD too. */
        if (move)
            remote_answer_move(remote, move, &why);
        if (remote->link)
            link_break(remote->link, &why);
        remote_close_link(remote);
        return REFUSED_BACKOFF_MS;
    }
    if (!remote->link)
        return reconnect(remote, move);
    if (move && !remote->link->broken) {
        error_set(&why, EAGAIN, "%s has just come back; try again if it is still to be replaced",
                  remote_name(remote));
        remote_answer_move(remote, move, &why);
    }
    remote_watch_space(remote);
    watch_lanes(remote);
    int64_t rest_ms = watch_link(remote);
    if (!remote->link->broken)
        return rest_ms;
    remote_close_link(remote);
    remote->backoff_ms = FIRST_BACKOFF_MS;
    return FIRST_BACKOFF_MS;
}

/* Carries on from a predecessor, whose backlog died with it. That is safe only if the server
 * still has all of the predecessor's unflushed changes. An embedded server died with it too, but
 * its writes are safe in the kernel as long as the machine has stayed up. */
static int inherit(struct remote *remote, struct link *link, struct error *err)
{
    struct continuity *continuity = remote->continuity;
    int rc =
        continuity_resume(continuity, remote->known_signatures, link, claim_flags(remote), err);
    if (rc)
        return rc;
    /* A server that has restarted may have been restored. Only another copy's label can show
     * that, so this copy may no longer serve alone. */
    struct handover *handover = remote->options.writer->handover;
    if (remote->options.slot && !id_equal(&link->info.boot, &continuity->boot))
        handover->is_current[remote->options.slot - handover->slots] = false;
    bool is_safe = has_kept_its_changes(remote, link) ||
                   (remote->options.target.dial && shares_page_cache(remote, link));
    if (continuity->has_unreported_loss || (continuity->has_unflushed && !is_safe))
        return remote_fail_for_loss(remote, err);
    if (continuity->has_unflushed)
        backlog_add(&remote->backlog, &(struct block_request){.length = continuity->size}, NULL);
    return 0;
}

static int connect_once(struct remote *remote, const atomic_bool *cancel, bool inherits,
                        struct error *err)
{
    struct link *link;
    int rc = link_open(remote->target, true, cancel, &link, err);
    if (rc)
        return rc;
    if (!link->extension && !remote->known_signatures &&
        !(remote->known_signatures = malloc(sizeof *remote->known_signatures)))
        rc = FAIL_MEMORY(err);
    else
        rc = inherits ? inherit(remote, link, err)
                      : continuity_begin(remote->continuity, remote->known_signatures, link,
                                         client_name(remote), claim_flags(remote), err);
    if (rc) {
        block_close(&link->block);
        return rc;
    }
    pthread_mutex_lock(&remote->lock);
    put_in_service(remote, link);
    pthread_mutex_unlock(&remote->lock);
    return 0;
}

int remote_connect(struct remote *remote, const atomic_bool *cancel, struct error *err)
{
    struct continuity *continuity = remote->continuity;
    if (!remote->options.writer->is_resuming) {
        continuity->may_lack_writes = remote->options.judge;
        return connect_once(remote, cancel, false, err);
    }
    int rc = ESTALE;
    if (continuity->has_begun && !continuity->may_lack_writes)
        rc = connect_once(remote, cancel, true, err);
    else
        error_set(err, rc, "%s may lack acknowledged writes", remote_name(remote));
    if (rc != ESTALE && rc != EOWNERDEAD && rc != EREMOTEIO)
        return rc;
    remote->why_it_may_lack = *err;
    /* Only an array may have another copy to go on with. */
    if (remote->options.judge) {
        bool has_rival = rc == EOWNERDEAD;
        continuity->may_lack_writes = true;
        if ((rc = connect_once(remote, cancel, false, err)) != EBUSY || !has_rival)
            return rc;
    }
    *err = remote->why_it_may_lack;
    return handover_refuse(err);
}
