/* What a pool's servers say about themselves and their volumes, put together.
 *
 * There is no map of the cluster, and servers never talk to each other. Each has a catalog that is
 * as good as what it was last told, so a client asks them all and goes by these rules:
 *
 *     a tombstone anywhere      the volume is deleted
 *     the highest revision      has its name
 *     the newest label          says which members it has, and where they were last seen
 *
 * A member that no listed server answers for is tried at that last address. */
#ifndef JBOD_VOLUME_CENSUS_H
#define JBOD_VOLUME_CENSUS_H

#include "array/address_list.h"
#include "delta/port.h"
#include "label/outline.h"
#include "link/pool_link.h"
#include "util/workers.h"
#include "wire/pool.h"

enum { MAX_PEERS = 2 * MAX_POOL_SERVERS };

/* One pool server, as a client sees it. */
struct peer {
    struct address address;
    bool is_listed;         /* Otherwise a label led to it. */
    struct peer *same_as;   /* Set if it is an earlier peer under another address. */
    struct pool_link *link; /* NULL if it does not answer, */
    struct error failure;   /* and why. */
    bool is_locked;         /* This client has a name's lock there. */

    struct id id, boot;
    bool is_witness;
    int64_t lease_ms;
    uint64_t used, free, members;
    uint64_t promised, unwritten; /* Its copies' sizes, and how much of those takes no room yet. */
};

/* What one server says of one volume. */
struct sighting {
    bool is_known; /* The volume is in its catalog. */
    struct id name_digest, roster_digest;
    uint64_t revision;

    bool has_member;
    struct id member;      /* From that member's label; none if it has none. */
    uint64_t term, events; /* Likewise. */
    /* The copies that took its writes, if that label has it in sync and needs no majority. */
    struct id partners[MAX_VOLUME_COPIES + 1];
    uint64_t size, used;
    int64_t silent_ms; /* Since any holder was last heard, or hung up. */
    char holder[EXT_NAME_SIZE];
};

struct volume {
    struct id id;
    char name[VOLUME_NAME_SIZE];
    uint64_t revision;
    enum right right; /* The least that any server gives. */
    bool is_deleted;
    unsigned tombstones; /* Has bit i if this client has left one on peers[i]. */
    struct outline outline;
    unsigned round;                       /* In which it was last asked about. */
    struct sighting sightings[MAX_PEERS]; /* By peer. */
};

/* How a command speaks to its user. Every member is optional. */
struct observer {
    log_sink note, warn;
    void (*progress)(const char *what, const char *volume, uint64_t done, uint64_t total);
    const atomic_bool *stopping; /* Ends a long command soon, with ECANCELED. */
};

struct census {
    struct target target; /* For every server; the address is ignored. */
    struct observer observer;
    struct workers *workers;
    struct peer peers[MAX_PEERS];
    size_t peer_count;
    struct volume **volumes; /* In the order of their ids. Each stays until the census is closed. */
    size_t count, capacity;
    unsigned round;
    bool is_hasty;        /* See census_open_hastily. */
    bool has_passed_over; /* That has cost some server its answer. */
};

#define EACH_PEER(peer, census)                                                                    \
    for (struct peer * (peer) = (census)->peers; (peer) < (census)->peers + (census)->peer_count;  \
         (peer)++)

static inline struct sighting *sighting_of(const struct census *census, struct volume *volume,
                                           const struct peer *peer)
{
    return &volume->sightings[peer - census->peers];
}

/* Whether users see it: it is neither deleted nor still being created. */
static inline bool volume_exists(const struct volume *volume)
{
    return !volume->is_deleted && volume->revision != REVISION_DRAFT;
}

/* peers.c */
/* Greets the servers, and fails only if none answers. `observer` is optional. One thread at a time
 * may use a census. */
int census_open(const struct target *target, const struct address_list *servers,
                const struct observer *observer, struct census **census, struct error *err);
/* The same, but once most servers have answered, the rest get only a moment more. A machine that
 * has lost its power would otherwise cost a standby a whole timeout. */
int census_open_hastily(const struct target *target, const struct address_list *servers,
                        struct census **census, struct error *err);
void census_close(struct census *census);
/* Gives the peer at that address, which is added and greeted if it is new; or NULL if there are too
 * many. The peer may not answer. */
struct peer *census_meet(struct census *census, const struct address *address);
/* Adds a peer for census_greet_new, unless that address is known. */
void census_note_address(struct census *census, const struct address *address);
void census_greet_new(struct census *census);
/* Asks each server again how much room it has. */
void census_update_room(struct census *census);
/* Gives the peer that answers with that id, or NULL. */
struct peer *census_peer(struct census *census, const struct id *server);
/* pool_link_call, which also notes when the peer has stopped answering. */
int peer_call(struct peer *peer, json_object *request, json_object **reply, struct error *err);
struct peer_port {
    struct port port;
    struct peer *peer;
};

/* For LAYER requests that need no claim, over the peer's own connection. */
struct peer_port port_of_peer(struct peer *peer, const struct volume *volume);
/* Gives the server the volume's name and outline. It ignores what is older than its own. */
int peer_record(struct peer *peer, const struct volume *volume, struct error *err);
/* Fails with ECANCELED once the user has interrupted the command. */
int census_check_stopping(const struct census *census, struct error *err);
/* How long a command waits for a holder to show itself or to be given up. */
int64_t census_patience_ms(struct census *census);

/* census.c */
/* Asks about every volume, or with `name` about those that some server calls so. */
int census_take(struct census *census, const char *name, struct error *err);
/* Asks about one volume again. */
int census_refresh(struct census *census, struct volume *volume, struct error *err);
/* Asks for the one volume of that name, or that id. Fails with ENOENT if there is none. */
int census_find(struct census *census, const char *name, struct volume **volume, struct error *err);
/* Gives the answering peer that has the member or should have it, or NULL. */
struct peer *census_peer_of(struct census *census, struct volume *volume,
                            const struct outline_member *member);
/* Gives the answering peer that heard from a live holder last, or NULL if there is none. Of two
 * holders, the one with the later term counts. */
struct peer *census_peer_with_holder(struct census *census, struct volume *volume);
/* Whether that server's member dates from before the volume was recovered from another. */
bool census_is_superseded(struct census *census, struct volume *volume, const struct peer *peer);
/* Equal for two outlines that give the same size and lead to the same members. */
struct id roster_digest(const struct outline *outline);

#endif
