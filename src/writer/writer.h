/* One export's time in charge of its JBODs, which all of its remotes share. It ends for good, on
 * all of them, when any finds that a successor has been there. */
#ifndef JBOD_WRITER_WRITER_H
#define JBOD_WRITER_WRITER_H

#include "util/event.h"
#include "util/log.h"
#include "writer/handover.h"

struct writer {
    uint64_t name; /* Random. It is the run in an array's labels. */
    bool read_only, caches;
    uint64_t retain_size; /* For unflushed changes, shared equally among the remotes. */
    log_sink log;
    event_sink event;
    struct handover *handover; /* Optional. */
    bool is_resuming;          /* It is taking over a predecessor's NBD client. */

    atomic_uint remotes;
    atomic_uint changes; /* Raised whenever a remote's traits may have changed. */
    /* Until this now_ms() an earlier holder may read its cache, so no change is acknowledged. */
    _Atomic int64_t grace_until;
    atomic_bool is_ending, deposed;
    struct error why; /* Once it is deposed. */
};

/* deposal.c */
/* `finding` says what was found on `member`. */
void writer_depose(struct writer *writer, const char *member, const struct error *finding);
/* Fails with ESTALE once it is deposed. */
int writer_check(const struct writer *writer, struct error *err);

/* grace.c */
void writer_extend_grace(struct writer *writer, int64_t duration_ms);
void writer_await_grace(struct writer *writer);

#endif
