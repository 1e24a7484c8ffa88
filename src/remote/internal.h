/* Internal to src/remote. */
#ifndef JBOD_REMOTE_INTERNAL_H
#define JBOD_REMOTE_INTERNAL_H

#include "remote/backlog.h"
#include "remote/remote.h"
#include "util/range_lock.h"

/* What a restart may have dropped and the backlog could not resend. */
struct loss {
    bool unreported;     /* The next flush must fail. */
    uint64_t reports;    /* So must any flush under way when it does. */
    uint64_t start, end; /* Reads here fail until then. */
};

struct remote {
    struct block block;
    struct remote_options options;
    struct routine connector, flusher;
    int64_t backoff_ms; /* The keeper's own, as is the next. */
    bool failure_is_raised;
    atomic_uint traits;
    _Atomic int64_t trusted_until;
    struct range_lock ranges; /* Gives overlapping changes one order, here and in a replay. */
    struct error broken_by;   /* Why continuity->is_broken, if this process found out. */
    struct continuity own_continuity;
    struct known_signatures *known_signatures;

    pthread_mutex_t lock; /* Guards the rest. While `link` is NULL only the keeper is at work. */
    pthread_cond_t changed;
    struct link *link;
    struct ext_info info; /* From the last link. */
    unsigned users;
    enum remote_state state;
    int64_t down_since;
    struct error why;
    uint64_t errors, reconnections;
    struct continuity *continuity;
    struct backlog backlog;
    uint64_t reserved; /* In the backlog, for changes under way. */
    unsigned waiting_for_room;
    bool is_retired, is_prepending;
    atomic_bool may_have_header;
    bool flusher_is_called, needs_mark;
    int64_t marked_at;
    struct loss loss;
};

/* state.c; all need `lock`. */
void remote_publish_traits(struct remote *remote);
void remote_notice_break(struct remote *remote);
/* Waits for the link until `give_up` at the latest, and keeps it open until it is let go. */
int remote_hold_link(struct remote *remote, int64_t give_up, struct link **link, struct error *err);
void remote_let_link_go(struct remote *remote);
int remote_fail_for_loss(const struct remote *remote, struct error *err);

/* request.c */
int remote_submit(struct block *block, const struct block_request *request, struct error *err);
int64_t remote_flush_in_background(void *remote);

/* keeper.c */
/* Makes the first link. */
int remote_connect(struct remote *remote, const atomic_bool *cancel, struct error *err);
/* Waits until no request uses it. */
void remote_close_link(struct remote *remote);
int64_t remote_keep_connected(void *remote);

#endif
