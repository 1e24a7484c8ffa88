/* One schedule's world: the plan that its seed chose, the servers, and the nbdkits. A single
 * thread, the director, plays both the operator and fate. */
#ifndef SIM_CLUSTER_H
#define SIM_CLUSTER_H

#include "export/stack.h"
#include "model.h"
#include "os/filesystem.h"

enum { MAX_JBOD_HOSTS = 8, NBDKIT_HOSTS = 3, HOT_SPOTS = 4, WINDOWS = 5 };

struct plan {
    enum array_level level; /* 0 for a raw export. */
    unsigned members, copies, extras;
    bool has_spare;
    bool classic;    /* The servers lack the extension. */
    bool patient;    /* One writer at a time, which outwaits every fault: no request may fail. */
    bool supervised; /* A killed nbdkit may be restarted under the same NBD client. */
    bool has_plain_layout; /* Its parts are equal, and in order. */
    uint64_t disks, disk_size, chunk, size;
    int64_t lease_ms, timeout_ms, reconnect_ms;
    unsigned flush_odds, fua_odds;
    bool sums_vary; /* Each start of a server may drop its checksums, or gain them. */
    bool has_snapshots;
    bool trickles; /* Requests go on between bursts. */
    uint32_t hot_spots[HOT_SPOTS];
    uint64_t windows[WINDOWS]; /* Where each begins, or all zeros; see windows.h. */
};

enum listing { UNLISTED, AS_SERVER, AS_SPARE };

struct jbod {
    struct host *host;
    struct address address;
    struct process *process; /* The latest. */
    bool listening;
    int64_t mended_at;
    int64_t settled_at;           /* When it was last known to have no unsettled region. */
    unsigned disks, wanted_disks; /* It grows when it next starts. */
    bool is_too_small;            /* The product has said so. */
    bool damaged;                 /* Its disks, since the last scrub. */
    bool sums_are_damaged;
    unsigned disbelieved_pages; /* Sound zeros that its server may refuse, as of a blank disk. */
    bool may_hide_rot;          /* Its process keeps copies of sums from before the damage. */
    bool troubled;              /* By anything else, since the array was last seen clean. */
    /* What the operator knows. */
    enum listing listing;
    bool involved;                             /* It may be in a roster. */
    bool is_member;                            /* When the array was last seen clean. */
    bool held;                                 /* Failed by the operator, and not added since. */
    bool has_left;                             /* The log has said so. */
    bool has_diverged;                         /* It holds a history that was given up. */
    bool may_be_held, was_added, was_replaced; /* The last by a blank disk or a backup. */
    int64_t suspect_since; /* It has every flushed write until then; NEVER if it has all. */
    struct backup *backup;
    int64_t backed_up_at;
    bool backup_is_old;        /* Enough to be noticed. */
    bool backup_precedes_fork; /* So it may belong to the history that lost. */
};

struct nbdkit {
    struct process *process;
    struct stack_options options;
    struct stack *stack;
    struct block *snapshots; /* The layer, if it has one. */
    struct view *view;
    bool serving, deposed;
    bool challenged; /* Another writable start has been tried in its lifetime. */
    bool must_grow_again, saw_damage, has_failed_a_request, suspended, complained_at_shutdown;
    unsigned connections, commands, backups;
    _Atomic uint64_t losses_seen[MAX_CONNECTIONS];
    int64_t must_resume_since; /* Unless something goes wrong after that; or 0. */
    unsigned budget;           /* Requests that its connections are still to make. */
};

extern struct cluster {
    struct plan plan;
    struct process *director;
    struct jbod jbods[MAX_JBOD_HOSTS];
    unsigned jbod_count;
    struct nbdkit *nbdkits[NBDKIT_HOSTS]; /* The latest on each host. */
    struct nbdkit *newest;                /* The last writer that started. */
    struct nbdkit *orphan;                /* A killed one whose NBD client still waits. */
    struct error refusal;                 /* Of the last start, if it failed. */
    bool has_young_restore;               /* A successor to a killed writer could not notice it. */
    int64_t forked_since; /* The operator's choices have left two histories since then; or NEVER. */
    /* Since the array was last seen clean. */
    bool started_degraded, has_crashed, started_after_crash;
    int64_t disturbed_at, stalled_until;
    uint64_t data_offset, mirror_size; /* As last seen. */
    unsigned mirrors;
} cluster;

#define EACH_JBOD(each)                                                                            \
    for (struct jbod * (each) = cluster.jbods; (each) < cluster.jbods + cluster.jbod_count;        \
         (each)++)

/* The director waits for `condition`, for `limit` at most. Whoever changes it calls announce. */
#define AWAIT(condition, limit)                                                                    \
    for (int64_t until = now + (limit); !(condition) && now < until;)                              \
    wait_for(&cluster, until)

void announce(void);

void cluster_plan(void);
struct host *nbdkit_host(unsigned slot);
/* Mostly one that is in use. */
struct jbod *any_jbod(void);
/* The JBOD whose address comes first in `text`, or NULL. */
struct jbod *jbod_named_in(const char *text);
/* From now on it may fall behind the others. NULL is all of them. */
void suspect(struct jbod *jbod);
/* Whether some damaged block may have no good copy within reach. */
bool damage_may_show(void);

static inline bool is_alive(const struct nbdkit *nbdkit)
{
    return nbdkit && nbdkit->process->alive;
}

static inline bool is_serving(const struct nbdkit *nbdkit)
{
    return is_alive(nbdkit) && nbdkit->serving && !nbdkit->process->terminating;
}

#endif
