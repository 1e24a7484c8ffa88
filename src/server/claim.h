/* One writer at a time. The holder gets a session number, and only requests under the current
 * session reach the disks. A new holder starts after the old one's last request has ended. */
#ifndef JBOD_SERVER_CLAIM_H
#define JBOD_SERVER_CLAIM_H

#include "util/log.h"
#include "util/thread.h"
#include "wire/extension.h"

struct holder {
    struct ext_claim who;
    int fd;       /* The claim ends when the peer closes this connection. */
    bool classic; /* Such a holder sends no heartbeat, so it has no lease. */
};

struct claim {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    log_sink log;
    int64_t lease_ms, heard_at;
    uint64_t session; /* 0 when nobody holds it. */
    struct holder holder;
    unsigned requests, lanes;
};

void claim_init(struct claim *claim, int64_t lease_ms, log_sink log);

/* Fails with EBUSY and the holder's name. One classic client waits for another instead. */
int claim_take(struct claim *claim, const struct holder *holder, uint64_t *session,
               struct error *err);
void claim_rename(struct claim *claim, uint64_t session, const char *name);
void claim_release(struct claim *claim, uint64_t session);

/* Further connections of a session. */
int claim_add_lane(struct claim *claim, uint64_t session, struct id *client, struct error *err);
void claim_drop_lane(struct claim *claim, uint64_t session);

/* Bracket each request. Entering fails with ESTALE once the session has ended. */
int claim_enter(struct claim *claim, uint64_t session, struct error *err);
void claim_leave(struct claim *claim);

/* Returns the session and its holder, or 0 if there is none or it is dead. */
uint64_t claim_holder(struct claim *claim, struct holder *holder);

#endif
