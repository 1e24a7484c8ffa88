/* One remote JBOD as a block that outlasts its connections. A keeper thread watches the link,
 * reopens it, and resumes only on the same data. */
#ifndef JBOD_REMOTE_REMOTE_H
#define JBOD_REMOTE_REMOTE_H

#include "block/block.h"
#include "writer/writer.h"

enum { DEFAULT_RECONNECT_MS = 20000 };
#define RECONNECT_FOREVER (INT64_C(1) << 42) /* Over a century, yet safe to add to a clock. */

struct remote_options {
    struct target target;
    int64_t reconnect_ms;         /* How long after an outage begins requests still wait. */
    struct writer *writer;        /* Outlives the remote. */
    struct handover_place *place; /* Optional. */
    /* Optional; looks at what a returning JBOD holds. It fails with EOWNERDEAD for a successor's
     * data and with ESTALE for older data. Without it, any unknown writer is a successor. */
    int (*judge)(void *context, struct block *jbod, struct error *err);
    void *judge_context;
};

enum remote_state {
    REMOTE_UP,
    REMOTE_DOWN,
    REMOTE_LOST, /* It answers, with other data, or the writer has ended. */
};

struct remote_report {
    enum remote_state state;
    bool extension, summed, durable;
    uint64_t retained;
    struct dialect dialect;
    uint64_t errors, reconnections;
    struct error why; /* Unless it is up. */
};

/* Claims or mounts the JBOD. No thread runs until remote_start, so a fork may come between.
 * `cancel` is optional and applies to this call only. */
int remote_open(const struct remote_options *options, const atomic_bool *cancel,
                struct block **remote, struct error *err);
/* Fails with the reason if `place` named a predecessor and some change of its may be missing. */
int remote_check_inheritance(struct block *remote, struct error *err);
/* Whether its data was changed while its server was stopped, and nobody has vouched since. */
bool remote_is_modified(struct block *remote);
/* Tells a successor that the labels now account for whatever this JBOD lacks. */
void remote_vouch(struct block *remote);
/* Records this writer on the JBOD, which deposes any earlier one. */
int remote_mark(struct block *remote, struct error *err);
/* Flushes what earlier writers left, which this one could not send again. */
void remote_flush_inheritance(struct block *remote);
/* What the server now offers, which may be more than is in use; and taking it into use. */
uint64_t remote_capacity(struct block *remote);
void remote_resize(struct block *remote, uint64_t size);
/* Has the server put `header` before the JBOD's bytes. That makes it another JBOD, so the remote is
 * LOST afterwards, as it may be after ENOTCONN. Without `header`, only asks whether it could. */
int remote_prepend(struct block *remote, const void *header, size_t size, struct error *err);
/* Whether it was asked to, and has not since been seen to be the same JBOD. */
bool remote_may_have_header(struct block *remote);
/* Has the server drop that header, with the same effect. ENOTSUP means that it has none. */
int remote_strip(struct block *remote, struct error *err);
/* Ends its threads and its link. Requests then fail with ESTALE, until it is closed. */
void remote_retire(struct block *remote);
int remote_start(struct block *remote, struct error *err);
void remote_report(struct block *remote, struct remote_report *report);

#endif
