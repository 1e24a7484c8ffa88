/* A link's lanes. A server works through one connection's requests in order, so requests that are
 * to run at the same time need a connection each. A thread takes a lane, has it to itself, and
 * returns it. A new lane is opened only when all are taken, and stays open until it is shed.
 *
 * A lane joins the link's session, so there can be none before the claim. Until then, requests use
 * the link's first connection. After the claim, that one carries only heartbeats, which a slow
 * request must not delay. */
#ifndef JBOD_LINK_LANES_H
#define JBOD_LINK_LANES_H

#include "link/lane.h"
#include "link/link.h"

struct lanes_report {
    unsigned count;       /* It includes lanes that are taken or being opened. */
    bool are_local;       /* The newest went to the server's local socket. */
    struct error refusal; /* Why the last lane could not be opened. Its code is 0 if it was. */
};

struct lanes {
    struct link *link;
    struct lane *borrowed; /* The link's first connection, which the link closes. */
    pthread_mutex_t lock;  /* Guards the rest. */
    pthread_cond_t freed;
    struct lane *idle;     /* A stack, so that a light load keeps using the same lane. */
    unsigned count, limit; /* The count includes lanes that are taken or being opened. */
    int64_t retry_at;      /* After a lane could not be opened, no other is tried until then. */
    int64_t pause_ms;      /* That pause, which grows with each failure in a row. */
    int64_t brief_wait_ms; /* How long a lane may take to open while there are others. */
    struct error refusal;
    atomic_bool are_local; /* As in the report. */
};

/* `borrowed` is the only lane until lanes_join. */
void lanes_init(struct lanes *lanes, struct link *link, struct lane *borrowed);
/* Opens the first real lane, once the link has a session. No lane may be taken. */
int lanes_join(struct lanes *lanes, unsigned limit, struct error *err);
/* Waits if the limit is reached and all are taken. Returns NULL once the link is broken, or for a
 * hurried read once it has stalled. */
struct lane *lanes_take(struct lanes *lanes, bool is_hurried, struct error *err);
/* Every request on the lane must have been answered, unless the lane is abandoned or the link
 * is broken. */
void lanes_return(struct lanes *lanes, struct lane *lane);
/* Closes the lanes that are not taken, but for one. */
void lanes_shed(struct lanes *lanes);
struct lanes_report lanes_report(struct lanes *lanes);
/* No lane may be taken. */
void lanes_close(struct lanes *lanes);

#endif
