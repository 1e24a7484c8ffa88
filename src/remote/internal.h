/* Internal to src/remote. */
#ifndef JBOD_REMOTE_INTERNAL_H
#define JBOD_REMOTE_INTERNAL_H

#include "remote/backlog.h"
#include "remote/remote.h"
#include "util/range_lock.h"

/* A lost write: the server restarted and may have dropped acknowledged changes, which the
 * backlog could not send again. The user must hear of it before trusting that data, so:
 *
 *     none --a replay falls short--> unreported --the user's flush fails--> none
 *                                     |      ^
 *                                     '------' an internal flush fails too, and changes nothing
 *
 * A flush that only frees room in the backlog does not fail, so that writes can go on.
 * While a loss is unreported the remote is not BLOCK_LIVE, and reads of the range fail, since
 * they could return older data than was acknowledged. Afterwards reads show what the disk has.
 * One flush fails here; export/device.c turns that into one for each NBD connection. */
struct loss {
    bool unreported; /* The next flush must fail. */
    uint64_t
        reports; /* Counts reported losses. A flush that is under way when it rises fails too. */
    uint64_t start, end; /* The range that cannot be read while the loss is unreported. */
};

/* An address that the server has moved to. Links and messages may still point to an earlier one,
 * so all are kept until the remote is closed. */
struct move {
    struct target target;
    struct move *earlier;
    bool is_answered;
    struct error refusal; /* Its code is 0 if the remote has gone there. */
};

/* What is known of the room on the server; see space.c. */
struct room {
    struct jbod_space space;
    bool is_low, is_full;
    bool is_checking;   /* remote_check_room is at work, and will decide `is_full` itself. */
    int64_t refused_at; /* While it is full: when the last request was refused, */
    struct block_range refused; /* and its range, which is empty for a flush. */
};

struct remote {
    struct block block;
    struct remote_options options;
    const struct target *_Atomic target; /* That of `options`, or of the last move. */
    struct routine connector, flusher;
    int64_t backoff_ms; /* Only the connector uses this field and the next four. */
    bool failure_is_raised, was_resting, lacks_lanes;
    struct move *last_move;
    atomic_uint traits;
    _Atomic int64_t trusted_until;
    struct range_lock ranges;     /* Gives overlapping changes one order, here and in a replay. */
    struct error why_it_may_lack; /* Why continuity->may_lack_writes, if this process found out. */
    struct continuity own_continuity;
    struct known_signatures *known_signatures;

    pthread_mutex_t lock; /* Guards the rest. While `link` is NULL only the connector works. */
    pthread_cond_t changed;
    struct link *link;
    struct ext_info info; /* From the last link. */
    struct id server;     /* Likewise: its pool server, if it has one. */
    unsigned users;       /* The requests that hold `link` open. */
    enum remote_state state;
    int64_t down_since;
    struct error why;
    uint64_t errors, reconnections;
    struct continuity *continuity;
    struct backlog backlog;
    uint64_t reserved; /* Room in the backlog that is promised to changes under way. */
    unsigned waiting_for_room;
    bool is_retired, is_prepending;
    atomic_bool may_have_header;
    bool flusher_is_called, needs_mark;
    int64_t marked_at;
    struct loss loss;
    struct room room;
    struct move *proposed_move;
};

static inline const char *remote_name(const struct remote *remote)
{
    return remote->target->address.text;
}

/* state.c. The caller holds `lock`, except for remote_fail_for_loss. */
void remote_publish_traits(struct remote *remote);
/* Moves to DOWN if the link has broken, or to REFUSED if the writer has been deposed. */
void remote_notice_break(struct remote *remote);
/* Waits for a link, until `give_up` at the latest, and keeps it open until remote_let_link_go. */
int remote_hold_link(struct remote *remote, int64_t give_up, struct link **link, struct error *err);
void remote_let_link_go(struct remote *remote);
int remote_fail_for_loss(const struct remote *remote, struct error *err);

/* space.c */
/* Notes how a request has ended. The caller holds `lock`. */
void remote_note_room(struct remote *remote, const struct block_request *request, int rc);
/* Takes the link's latest figures, and warns when room runs low. For the connector. */
void remote_watch_space(struct remote *remote);

/* move.c; for the connector. */
/* Returns the move that waits for a decision, or NULL. */
struct move *remote_proposed_move(struct remote *remote);
/* Makes the move's address the remote's. */
void remote_accept_move(struct remote *remote, struct move *move);
/* Lets the proposer go on. `refusal` is NULL if the move was accepted. */
void remote_answer_move(struct remote *remote, struct move *move, const struct error *refusal);

/* request.c */
int remote_submit(struct block *block, const struct block_request *request, struct error *err);
int64_t remote_flush_in_background(void *remote);

/* connector.c */
/* Makes the first link. */
int remote_connect(struct remote *remote, const atomic_bool *cancel, struct error *err);
/* Waits until no request holds the link, and closes it. */
void remote_close_link(struct remote *remote);
int64_t remote_keep_connected(void *remote);

#endif
