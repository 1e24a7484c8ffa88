/* Locks names on the servers of a census. */
#include "volume/internal.h"

#include <stdio.h>
#include <unistd.h>

enum { LOCK_POLL_MS = 20, LOCK_PATIENCE_MS = 20000 };

static int lock_on(struct census *census, struct peer *peer, const char *name, int64_t deadline,
                   struct error *err)
{
    char host[64] = "", who[EXT_NAME_SIZE];
    gethostname(host, sizeof host - 1);
    snprintf(who, sizeof who, "%.32s (pid %d on %s)", program_invocation_short_name, (int)getpid(),
             host);
    for (;; sleep_ms(LOCK_POLL_MS)) {
        json_object *request = pool_request("lock", NULL);
        json_put_text(request, "name", name);
        json_put_text(request, "who", who);
        int rc = peer_call(peer, request, NULL, err);
        peer->is_locked |= !rc;
        if (!rc)
            return pool_link_start_heartbeats(peer->link, peer->lease_ms, err);
        if (rc != EBUSY || census_check_stopping(census, err))
            return err->code;
        if (now_ms() >= deadline)
            return FAIL(err, EBUSY, "%s; try again when that has ended", err->text);
    }
}

/* Gives the answering peer whose id comes next after that of `last`, or the first if that is NULL.
 */
static struct peer *next_by_id(struct census *census, const struct peer *last)
{
    struct peer *next = NULL;
    EACH_PEER (peer, census)
        if (peer->link && (!last || memcmp(&peer->id, &last->id, ID_SIZE) > 0) &&
            (!next || memcmp(&peer->id, &next->id, ID_SIZE) < 0))
            next = peer;
    return next;
}

int catalog_check_majority(struct census *census, unsigned peers, struct error *err)
{
    unsigned listed = 0;
    EACH_PEER (peer, census)
        listed |= peer->is_listed ? peer_bit(census, peer) : 0;
    if (is_majority(listed, peers))
        return 0;
    error_set(err, ENOTCONN,
              "too few servers: a name needs over half of the pool's %d, and has %d; bring the "
              "others back, or take those that are gone for good off the list",
              __builtin_popcount(listed), __builtin_popcount(listed & peers));
    EACH_PEER (peer, census)
        if (peer->is_listed && !peer->link)
            return FAIL(err, ENOTCONN, "%s (%s)", err->text, peer->failure.text);
    return ENOTCONN;
}

/* Every client locks in the order of the servers' ids, so that none waits for another in a ring. */
static int lock_by(struct census *census, const char *name, int64_t deadline, bool needs_majority,
                   struct error *err)
{
    unsigned locked = 0;
    if (volume_name_check(name, err))
        return err->code;
    for (struct peer *peer = NULL; (peer = next_by_id(census, peer));) {
        int rc = lock_on(census, peer, name, deadline, err);
        if (rc && rc != ENOTCONN)
            return rc;
        locked |= rc ? 0 : peer_bit(census, peer);
    }
    return needs_majority ? catalog_check_majority(census, locked, err) : 0;
}

int catalog_lock(struct census *census, const char *name, bool needs_majority, struct error *err)
{
    int64_t deadline = now_ms() + (int64_t)max_u64(LOCK_PATIENCE_MS, census_patience_ms(census));
    return lock_by(census, name, deadline, needs_majority, err);
}

int catalog_try_to_lock(struct census *census, const char *name, struct error *err)
{
    return lock_by(census, name, 0, false, err);
}

void catalog_unlock(struct census *census)
{
    struct error ignored; /* A connection that has ended holds nothing. */
    EACH_PEER (peer, census) {
        peer_call(peer, pool_request("unlock", NULL), NULL, &ignored);
        peer->is_locked = false;
    }
}
