/* Where a JBOD is and how to talk to it. */
#ifndef JBOD_LINK_TARGET_H
#define JBOD_LINK_TARGET_H

#include "transport/address.h"
#include "transport/psk.h"
#include "wire/dialect.h"

enum {
    DEFAULT_TIMEOUT_MS = 5000,
    /* The timeout is on silence. A request that keeps moving, or that waits for a disk while the
     * server answers heartbeats, may take this many timeouts. */
    SLOW_REQUEST_TIMEOUTS = 12,
};

struct target {
    struct address address; /* Its text names the JBOD in messages. */
    /* Replaces TCP, for a server in this process. */
    int (*dial)(void *context, int *fd, struct error *err);
    void *dial_context;
    const struct psk *psk;
    bool dialect_is_stated;
    struct dialect dialect;
    int64_t timeout_ms;
    struct id volume; /* On a pool server: the volume whose JBOD is meant. Otherwise none. */
};

/* Takes "auto" or a dialect's name. */
int target_set_dialect(struct target *target, const char *name, struct error *err);
/* Fails if a dialect is stated and the server's is another. */
int target_check_dialect(const struct target *target, const struct dialect *actual,
                         struct error *err);
/* Gives a failure in mid-conversation its code from block/block.h, and names the server. */
int target_blame(const struct target *target, struct error *err);

#endif
