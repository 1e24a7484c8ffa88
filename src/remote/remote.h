/* One remote JBOD as a block that outlasts its connections. A keeper thread watches the link,
 * reopens it, and resumes only on the same data. */
#ifndef JBOD_REMOTE_REMOTE_H
#define JBOD_REMOTE_REMOTE_H

#include "block/block.h"
#include "link/target.h"
#include "util/log.h"
#include "wire/extension.h"

enum { DEFAULT_RECONNECT_MS = 20000 };

struct remote_options {
    struct target target;
    int64_t reconnect_ms;  /* How long after an outage begins requests still wait. */
    uint64_t backlog_size; /* Memory for resending unflushed writes. */
    log_sink log;
    atomic_uint *changes; /* Optional; raised whenever the traits may have changed. */
};

enum remote_state {
    REMOTE_UP,
    REMOTE_DOWN,
    REMOTE_LOST, /* It answers, with other data. */
};

struct remote_report {
    enum remote_state state;
    bool extension;
    struct dialect dialect;
    uint64_t errors, reconnections;
    struct error why; /* Unless it is up. */
};

/* Claims or mounts the JBOD. No thread runs until remote_start, so a fork may come between.
 * `cancel` is optional and applies to this call only. */
int remote_open(const struct remote_options *options, const atomic_bool *cancel,
                struct block **remote, struct error *err);
int remote_start(struct block *remote, struct error *err);
void remote_report(struct block *remote, struct remote_report *report);

#endif
