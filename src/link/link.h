/* One unbroken conversation with a JBOD, classic or extended. Once broken it stays so, and fails
 * every request with ENOTCONN; reconnecting is the job of remote/remote.h. */
#ifndef JBOD_LINK_LINK_H
#define JBOD_LINK_LINK_H

#include "block/block.h"
#include "link/target.h"
#include "wire/pool.h"

struct link;

struct link_ops {
    struct block_ops block;
    /* Waits a while for signs of trouble, and breaks the link if there are any. */
    void (*watch)(struct link *link);
    /* Only on an extension link: sends one heartbeat, and breaks the link if that fails. */
    void (*beat)(struct link *link);
};

struct link {
    struct block block;
    const struct target *target; /* Outlives the link. */
    bool extension;
    struct ext_info info;     /* On a classic link, only the geometry and dialect. */
    struct ext_opened opened; /* If the JBOD is a volume's. */
    int fd;                   /* Of the first connection. */
    struct psk_key key;       /* Of that connection, for an extension link's lanes. */
    struct id local_socket;   /* Where those go, if the server is on this host. */
    atomic_bool broken;
    /* Set while a heartbeat is overdue, and once the link is broken. Hurried reads give up then. */
    atomic_bool is_stalled;
    /* No thread watches a link during a start or a reconnection. Until one does, a request that has
     * to wait sends the heartbeats itself, under `beating`. */
    atomic_bool is_watched;
    pthread_mutex_t beating;
    /* These two are for the thread that watches the link. */
    bool is_in_demand;  /* What the next heartbeat is to tell a pool server. */
    bool is_expendable; /* A majority can go on without it, so it is watched closely. */
    /* The end of the trust period. It points to `own_trusted_until` until link_publish_trust. */
    _Atomic int64_t *trusted_until;
    _Atomic int64_t own_trusted_until;
    pthread_mutex_t lock; /* Guards the rest. */
    struct error why;     /* The first failure. */
    struct jbod_space space;
};

void link_init(struct link *link, const struct link_ops *ops, const struct target *target, int fd);
/* Breaks the link for the reason in `err`, and returns the error for the caller's request. */
int link_break(struct link *link, struct error *err);
/* Returns 0 if the link is whole, or ENOTCONN and why it broke. */
int link_check(struct link *link, struct error *err);
/* Fails with EAGAIN, as a hurried read does, unless the link is broken. */
int link_fail_as_stalled(struct link *link, struct error *err);
/* link_check, which for a hurried read also fails while the link is stalled. */
int link_check_hurried(struct link *link, bool is_hurried, struct error *err);

/* Sets the stream's time limits for one request. See struct stream for `impatient`. */
void link_arm(struct link *link, struct stream *stream, const atomic_bool *impatient);
/* Like link_arm, for a lane under a claim, where the heartbeats judge the server. */
void link_arm_claimed(struct link *link, struct stream *stream, const atomic_bool *impatient);
/* Says that the calling thread alone sends the heartbeats from now on. */
void link_begin_watching(struct link *link);
/* Notes that the server has answered, as holder, a request sent at that boot_clock_ms(). */
void link_extend_trust(struct link *link, int64_t sent_at);
/* Keeps the end of the trust period in `*trusted_until` from now on, where it outlives the link.
 * Call it at most once, while no request is under way. */
void link_publish_trust(struct link *link, _Atomic int64_t *trusted_until);
unsigned link_traits(struct block *block);
/* What the server said of its space when it granted the claim, or in the last heartbeat. Never
 * waits for I/O. struct jbod_space is in wire/extension.h. */
struct jbod_space link_space(struct link *link);
void link_set_space(struct link *link, struct jbod_space space);

static inline void link_watch(struct link *link)
{
    ((const struct link_ops *)link->block.ops)->watch(link);
}

#endif
