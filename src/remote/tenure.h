/* One export's time in charge of its JBODs, which all of its remotes share. It ends for good, on
 * all of them, when any finds that a successor has been there. */
#ifndef JBOD_REMOTE_TENURE_H
#define JBOD_REMOTE_TENURE_H

#include "remote/handover.h"
#include "util/event.h"
#include "util/log.h"

struct tenure {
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

/* `finding` says what was found on `member`. */
void tenure_depose(struct tenure *tenure, const char *member, const struct error *finding);
/* Fails with ESTALE once it is deposed. */
int tenure_check(const struct tenure *tenure, struct error *err);
void tenure_extend_grace(struct tenure *tenure, int64_t duration_ms);
void tenure_await_grace(struct tenure *tenure);

#endif
