/*     FREE --take--> HELD --released, or taken from a dead holder--> DRAINING --> FREE
 *                    |  ^                                            (the old session's requests
 *                    '--' each request renews the lease               are still under way)
 *
 * A holder is dead once its connection has closed or its lease has run out. Only a rival ends an
 * expired lease, so a holder that was merely slow carries on. */
#include "server/claim.h"

#include "transport/tcp.h"

#include <stdio.h>

enum { RECHECK_MS = 100 };

void claim_init(struct claim *claim, int64_t lease_ms, bool has_past, log_sink log)
{
    *claim = (struct claim){.lease_ms = lease_ms, .log = log};
    claim->inherited_until = has_past ? now_ms() + EXT_CACHE_TRUST_MS : 0;
    pthread_mutex_init(&claim->lock, NULL);
    pthread_cond_init(&claim->changed, NULL);
}

static bool lease_has_expired(const struct claim *claim)
{
    return !claim->holder.classic && now_ms() - claim->heard_at > claim->lease_ms;
}

/* Asks the socket, since the holder's thread may not have noticed yet. */
static bool holder_is_dead(const struct claim *claim)
{
    return lease_has_expired(claim) || tcp_peer_has_left(claim->holder.fd, 0);
}

static bool must_yield_to(const struct claim *claim, const struct holder *next)
{
    /* A reader can learn the writer's id, and must not end its claim by using that. */
    bool is_same = id_equal(&next->who.client, &claim->holder.who.client) &&
                   (claim->holder.is_reader || !next->is_reader);
    return holder_is_dead(claim) || is_same ||
           (claim->holder.is_reader && next->is_returning && !next->is_reader);
}

static void end_session(struct claim *claim)
{
    ASSERT_LOCKED(&claim->lock);
    claim->session = 0;
    claim->lanes = 0;
    pthread_cond_broadcast(&claim->changed);
}

static int wait_for_turn(struct claim *claim, const struct holder *next, struct error *err)
{
    if (now_ms() < claim->expelled_until && id_equal(&next->who.client, &claim->expelled))
        return FAIL(err, EBUSY, "an operator has taken the claim away");
    while (claim->session || claim->requests) {
        if (claim->session && !(next->classic && claim->holder.classic)) {
            if (!must_yield_to(claim, next))
                return FAIL(err, EBUSY, "the JBOD is held by %s", claim->holder.who.name);
            if (lease_has_expired(claim))
                log_line(claim->log, "the claim of %s has expired", claim->holder.who.name);
            end_session(claim);
            continue;
        }
        if (!cond_wait_until(&claim->changed, &claim->lock, now_ms() + RECHECK_MS) &&
            tcp_peer_has_left(next->fd, 0))
            return FAIL(err, EPIPE, "it left while it waited");
    }
    return 0;
}

int claim_take(struct claim *claim, const struct holder *holder, uint64_t *session,
               struct error *err)
{
    pthread_mutex_lock(&claim->lock);
    int rc = wait_for_turn(claim, holder, err);
    if (!rc) {
        assert(!claim->session && !claim->requests && !claim->lanes);
        if (claim->holder.caches && !id_equal(&holder->who.client, &claim->holder.who.client))
            claim->cached_until = claim->heard_at + EXT_CACHE_TRUST_MS;
        claim->holder = *holder;
        claim->heard_at = now_ms();
        *session = claim->session = random_token();
    }
    pthread_mutex_unlock(&claim->lock);
    return rc;
}

uint32_t claim_grace_ms(struct claim *claim)
{
    pthread_mutex_lock(&claim->lock);
    int64_t until = claim->cached_until;
    if (!claim->holder.is_returning && claim->inherited_until > until)
        until = claim->inherited_until;
    pthread_mutex_unlock(&claim->lock);
    int64_t left = until - now_ms();
    return left > 0 ? (uint32_t)left : 0;
}

void claim_rename(struct claim *claim, uint64_t session, const char *name)
{
    pthread_mutex_lock(&claim->lock);
    if (session == claim->session)
        snprintf(claim->holder.who.name, sizeof claim->holder.who.name, "%s", name);
    pthread_mutex_unlock(&claim->lock);
}

void claim_release(struct claim *claim, uint64_t session)
{
    pthread_mutex_lock(&claim->lock);
    if (session == claim->session) {
        claim->released_at = now_ms();
        end_session(claim);
    }
    pthread_mutex_unlock(&claim->lock);
}

void claim_expel(struct claim *claim)
{
    pthread_mutex_lock(&claim->lock);
    if (claim->session) {
        log_line(claim->log, "an operator has ended the claim of %s", claim->holder.who.name);
        claim->expelled = claim->holder.who.client;
        claim->expelled_until = now_ms() + claim->lease_ms;
        end_session(claim);
    }
    pthread_mutex_unlock(&claim->lock);
}

static int check_session(struct claim *claim, uint64_t session, struct error *err)
{
    if (!session || session != claim->session)
        return FAIL(err, ESTALE, "this client's claim on the JBOD has ended");
    claim->heard_at = now_ms();
    return 0;
}

int claim_add_lane(struct claim *claim, uint64_t session, struct id *client, struct error *err)
{
    pthread_mutex_lock(&claim->lock);
    int rc = check_session(claim, session, err);
    if (!rc && claim->lanes == EXT_MAX_LANES)
        rc = FAIL(err, EBUSY, "a session is limited to %d lanes", EXT_MAX_LANES);
    claim->lanes += !rc;
    *client = claim->holder.who.client;
    pthread_mutex_unlock(&claim->lock);
    return rc;
}

void claim_drop_lane(struct claim *claim, uint64_t session)
{
    pthread_mutex_lock(&claim->lock);
    assert(session != claim->session || claim->lanes);
    claim->lanes -= session == claim->session;
    pthread_mutex_unlock(&claim->lock);
}

int claim_enter(struct claim *claim, uint64_t session, struct error *err)
{
    pthread_mutex_lock(&claim->lock);
    while (claim->is_frozen)
        pthread_cond_wait(&claim->changed, &claim->lock);
    int rc = check_session(claim, session, err);
    claim->requests += !rc;
    pthread_mutex_unlock(&claim->lock);
    return rc;
}

void claim_leave(struct claim *claim)
{
    pthread_mutex_lock(&claim->lock);
    assert(claim->requests);
    if ((--claim->requests == 0 && !claim->session) || claim->is_frozen)
        pthread_cond_broadcast(&claim->changed);
    pthread_mutex_unlock(&claim->lock);
}

int claim_freeze(struct claim *claim, uint64_t session, struct error *err)
{
    pthread_mutex_lock(&claim->lock);
    assert(claim->requests);
    int rc = claim->is_frozen ? FAIL(err, EBUSY, "the JBOD is being changed")
                              : check_session(claim, session, err);
    claim->is_frozen |= !rc;
    while (!rc && claim->requests > 1)
        pthread_cond_wait(&claim->changed, &claim->lock);
    pthread_mutex_unlock(&claim->lock);
    return rc;
}

void claim_thaw(struct claim *claim, bool ends_session)
{
    pthread_mutex_lock(&claim->lock);
    assert(claim->is_frozen && claim->requests == 1);
    claim->is_frozen = false;
    if (ends_session)
        end_session(claim);
    pthread_cond_broadcast(&claim->changed);
    pthread_mutex_unlock(&claim->lock);
}

uint64_t claim_holder(struct claim *claim, struct holder *holder)
{
    pthread_mutex_lock(&claim->lock);
    uint64_t session = claim->session && !holder_is_dead(claim) ? claim->session : 0;
    *holder = session ? claim->holder : (struct holder){.fd = -1};
    pthread_mutex_unlock(&claim->lock);
    return session;
}

int64_t claim_heard_at(struct claim *claim)
{
    pthread_mutex_lock(&claim->lock);
    int64_t heard_at = claim->heard_at;
    pthread_mutex_unlock(&claim->lock);
    return heard_at;
}

int64_t claim_seen_at(struct claim *claim)
{
    pthread_mutex_lock(&claim->lock);
    int64_t seen_at = claim->released_at > claim->heard_at ? claim->released_at : claim->heard_at;
    if (claim->session && !lease_has_expired(claim) && tcp_peer_has_left(claim->holder.fd, 0))
        seen_at = now_ms(); /* Its thread is about to release it. */
    pthread_mutex_unlock(&claim->lock);
    return seen_at;
}

void claim_inherit(struct claim *claim, int64_t heard_at)
{
    assert(!claim->session);
    claim->heard_at = heard_at;
    claim->inherited_until = heard_at + EXT_CACHE_TRUST_MS;
}
