/* A writer is one start of an export, and this is what all of its remotes share.
 *
 * Two writers on one array would corrupt it, and could each end up with some of the members. So
 * when any remote finds that a successor has used its JBOD, the writer stops on all of them:
 *
 *     starting --the grace ends--> serving --a remote finds a successor--> deposed, for good */
#ifndef JBOD_WRITER_WRITER_H
#define JBOD_WRITER_WRITER_H

#include "util/event.h"
#include "util/log.h"
#include "writer/handover.h"

struct writer {
    uint64_t name; /* Random. Servers and labels record it. */
    bool read_only, caches;
    bool is_filling;      /* It fills a draft volume, which stays unfinished. */
    uint64_t retain_size; /* The memory for backlogs, shared equally among the remotes. */
    log_sink log;
    event_sink event;
    struct handover *handover; /* Optional. */
    bool is_resuming;          /* This writer is taking over a predecessor's NBD client. */
    bool expects_successor;    /* It is ending, and another will take over its NBD client. */

    /* An idle volume rests: its threads wake seldom, and its trust period may lapse. Whoever sets
     * `is_resting` also sets `wake`, which is woken whenever a remote's traits change. */
    atomic_bool is_resting;
    struct routine *wake;
    atomic_bool needs_majority; /* Its volume can go on without any one member. */
    /* For a volume: until when users count as at work on it, and on any of its servers. */
    _Atomic int64_t in_demand_until, pool_in_demand_until;
    /* Optional: told when a pool server has a call for this writer, which holds `session` there.
     * It must not wait. */
    void (*on_call)(void *context, const struct address *server, uint64_t session);
    void *call_context;

    atomic_uint remotes; /* How many are open. */
    atomic_uint changes; /* Raised whenever a remote's traits may have changed. */
    /* The now_ms() at which the grace ends, or 0 if there is none. See grace.c. */
    _Atomic int64_t grace_until;
    atomic_bool is_ending,
        deposed;      /* The first picks one thread to fill in `why` and set the second. */
    struct error why; /* Once it is deposed. */
};

/* deposal.c */
/* Stops the writer for good. `finding` says what was found on `member`. */
void writer_depose(struct writer *writer, const char *member, const struct error *finding);
/* Fails with ESTALE once the writer is deposed. */
int writer_check(const struct writer *writer, struct error *err);

/* grace.c: the first makes the grace last at least that much longer; the second waits for its
 * end. */
void writer_extend_grace(struct writer *writer, int64_t duration_ms);
void writer_await_grace(struct writer *writer);

#endif
