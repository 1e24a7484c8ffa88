/* One writer at a time. The holder gets a session number, and only requests under the current
 * session reach the disks. A new holder starts after the old one's last request has ended. */
#ifndef JBOD_SERVER_CLAIM_H
#define JBOD_SERVER_CLAIM_H

#include "util/log.h"
#include "util/thread.h"
#include "wire/extension.h"

struct holder {
    struct ext_claim who;
    int fd;                       /* The claim ends when the peer closes this connection. */
    bool classic;                 /* Such a holder sends no heartbeat, so it has no lease. */
    bool is_reader, is_returning; /* A writer that returns takes the claim from a reader. */
    bool caches;
};

struct claim {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    log_sink log;
    int64_t lease_ms, heard_at, released_at;
    /* Until then a cache may be trusted by an earlier holder, and by an earlier process's. */
    int64_t cached_until, inherited_until;
    uint64_t session; /* 0 when nobody holds it. */
    struct holder holder;
    struct id expelled; /* A client that may not claim again until that time. */
    int64_t expelled_until;
    unsigned requests, lanes;
    bool is_frozen;
};

/* `has_past` means that an earlier process may have served these disks. */
void claim_init(struct claim *claim, int64_t lease_ms, bool has_past, log_sink log);

/* Fails with EBUSY and the holder's name. One classic client waits for another instead. */
int claim_take(struct claim *claim, const struct holder *holder, uint64_t *session,
               struct error *err);
/* How long the holder must wait before it can be sure that no other client reads from a cache. */
uint32_t claim_grace_ms(struct claim *claim);
void claim_rename(struct claim *claim, uint64_t session, const char *name);
void claim_release(struct claim *claim, uint64_t session);

/* Ends the holder's session, and keeps it from returning for one lease. */
void claim_expel(struct claim *claim);

/* Further connections of a session. */
int claim_add_lane(struct claim *claim, uint64_t session, struct id *client, struct error *err);
void claim_drop_lane(struct claim *claim, uint64_t session);

/* Bracket each request. Entering fails with ESTALE once the session has ended. */
int claim_enter(struct claim *claim, uint64_t session, struct error *err);
void claim_leave(struct claim *claim);
/* Within a request: waits for the others to end, and holds new ones back until the thaw. */
int claim_freeze(struct claim *claim, uint64_t session, struct error *err);
void claim_thaw(struct claim *claim, bool ends_session);

/* Returns the session and its holder, or 0 if there is none or it is dead. */
uint64_t claim_holder(struct claim *claim, struct holder *holder);

/* The now_ms() of the last request by any holder. */
int64_t claim_heard_at(struct claim *claim);
/* The same, or when a holder's connection ended if that is later. */
int64_t claim_seen_at(struct claim *claim);
/* For a JBOD that is opened again: takes that time over from its last claim. */
void claim_inherit(struct claim *claim, int64_t heard_at);

#endif
