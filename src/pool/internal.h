/* Internal to src/pool.
 *
 * The pool's lock guards the catalog in memory, and is not held while files are written. A thread
 * that is to change an entry's files, or open or close its member, first takes the entry, which
 * makes others wait for that one volume only.
 *
 * Locks are taken in this order: the quota's, the pool's, the server's, a claim's. */
#ifndef JBOD_POOL_INTERNAL_H
#define JBOD_POOL_INTERNAL_H

#include "label/outline.h"
#include "layer/layers.h"
#include "pool/access.h"
#include "pool/pool.h"
#include "server/connection.h"

#define DRAFT_SUFFIX ".new"

enum { POOL_FORMAT_VERSION = 1, MAX_ENTRIES = MAX_POOL_SERVERS * MAX_SERVER_MEMBERS };

/* What an entry's file holds. */
struct record {
    char name[VOLUME_NAME_SIZE];
    uint64_t revision;
    /* As a client last told it. It leads to the members when none is on a server that answers. */
    struct outline hint;
};

/* One volume in the catalog. */
struct entry {
    struct pool *pool;
    struct id volume;
    struct record record;
    bool is_taken;

    /* The rest is about its member on this server. */
    bool has_member;
    uint64_t size, used;
    struct served *served; /* NULL while the member is closed. */
    unsigned users;        /* The connections that have opened it. */
    int64_t unused_since;
    int64_t heard_at;       /* From its last holder, as of when it was last closed. */
    struct visitor *seizer; /* Keeps every other client from opening it. */
    atomic_uint calls;      /* That wait for its holder to fetch them. */
};

enum { MAX_NAME_LOCKS = 2 /* A rename has two. */ };

/* A connection that makes POOL requests, or reads snapshots. What it holds ends with it. */
struct visitor {
    struct list node;
    char who[EXT_NAME_SIZE];
    char locked_names[MAX_NAME_LOCKS][VOLUME_NAME_SIZE];
    int64_t heard_at; /* INT64_MAX during a request. Under the pool's `lock`, as is the next. */
    bool has_lapsed;  /* It was silent for a lease, and another has taken its locks. */
    struct call *made_call, *fetched_call;
    struct layer_view *view; /* Of the snapshot that it read last, */
    struct id viewed_volume, viewed;
};

/* See quota.c. */
struct quota {
    pthread_mutex_t measuring;
    _Atomic uint64_t measured, charged, spent;
    _Atomic int64_t measured_at;
};

struct pool {
    struct pool_options options;
    struct server_options server_options;
    struct server *server;
    struct id id, boot;
    bool is_new;
    int dir_fd; /* Holds the directory's lock. */
    struct routine housekeeper;
    struct layers *layers;
    struct quota quota;
    _Atomic int64_t in_demand_until; /* Some holder has said that its users are at work. */

    pthread_mutex_t lock; /* Guards the rest, with the entries, visitors and calls. */
    pthread_cond_t changed;
    struct entry **entries; /* In the order of their ids. */
    size_t count, member_count;
    struct access *access; /* NULL makes every client an admin. */
    struct list visitors, calls;
    unsigned discards;        /* Raised whenever a member is moved to the trash. */
    uint64_t discarded_bytes; /* What those still occupy. */
};

/* A POOL request that is being answered. */
struct pool_request {
    struct pool *pool;
    struct connection *connection;
    struct visitor *visitor;
    char identity[PSK_USER_SIZE];
    json_object *fields, *reply;
    struct id volume; /* Its field "volume", or none. */
};

static inline struct pool *pool_of(const struct connection *connection)
{
    return connection->server->options.pool;
}

/* Each file calls only those above it in this list. */

/* files.c: the directory. None of these takes a lock. */
/* `folder` is "catalog", "members" or "deleted". */
struct file_path pool_path(const struct pool *pool, const char *folder, const struct id *volume);
/* Creates or checks the directory, locks it, and sets the pool's id. */
int files_open(struct pool *pool, struct error *err);
/* Calls `visit` for each name in the folder that is an id. It is for the start, and removes the
 * members and records that a crash left half made. */
int files_each(struct pool *pool, const char *folder,
               int (*visit)(struct pool *pool, const struct id *volume, struct error *err),
               struct error *err);
/* EINVAL means that it is damaged, and ENOTSUP that its version is unknown. */
int record_parse(const char *text, size_t size, struct record *record, struct error *err);
int record_load(const struct pool *pool, const struct id *volume, struct record *record,
                struct error *err);
/* These two are durable, and work on a full filesystem. */
int record_save(const struct pool *pool, const struct id *volume, const struct record *record,
                struct error *err);
int tombstone_save(const struct pool *pool, const struct id *volume, struct error *err);
bool tombstone_exists(const struct pool *pool, const struct id *volume);
/* Durably moves a directory to the trash, if it is there. */
int files_discard(const struct pool *pool, const char *path, struct error *err);
/* Empties the trash, and takes the reserve of room again if it was spent. */
void files_tidy(const struct pool *pool);
/* Gives it up if `rc` is for lack of room. Returns whether trying again may help. */
bool files_spend_reserve(const struct pool *pool, int rc);
/* Takes only the reserve, and only with room to spare, since whoever spent it may still need it. */
void files_restore_reserve(const struct pool *pool);
/* What a member's files occupy. */
uint64_t files_measure(const struct pool *pool, const struct id *volume);
/* Reads a member's label straight from its file; the seal shows whether it is whole. ENOENT means
 * that the member has vanished, and ENODATA that it has no label that can be read. */
int files_peek_at_label(const struct pool *pool, const struct id *volume, struct label *newest);
/* Likewise, the manifest with that digest, if the member is a witness that has it. */
bool files_peek_at_manifest(const struct pool *pool, const struct id *volume,
                            const struct id *digest, uint8_t bytes[MANIFEST_MAX_SIZE],
                            size_t *size);
/* How a member of that size is divided into disks. */
void files_plan_disks(uint64_t size, struct store_options *options);

/* catalog.c. The caller holds `lock`, except for catalog_load. */
int catalog_load(struct pool *pool, struct error *err);
/* The position of the first entry whose id is not below `volume`. */
size_t catalog_position(const struct pool *pool, const struct id *volume);
struct entry *catalog_find(struct pool *pool, const struct id *volume);
int catalog_insert(struct pool *pool, const struct id *volume, struct entry **entry,
                   struct error *err);
/* Frees an entry that the caller has taken. */
void catalog_remove(struct pool *pool, struct entry *entry);
/* Waits until nobody has the entry. Gives NULL if there is none, or none any more. */
struct entry *catalog_take(struct pool *pool, const struct id *volume);
void catalog_return(struct pool *pool, struct entry *entry);
enum right catalog_right(const struct pool *pool, const char *identity, const char *name);
/* A volume that the key may not see gets the same refusal as one that does not exist. `name` is
 * NULL for the latter. */
int catalog_check_right(const struct pool *pool, const char *identity, const char *name,
                        enum right needed, struct error *err);
/* Gives the session of the member's live holder, or 0. */
uint64_t entry_holder(const struct entry *entry, struct holder *holder);

/* quota.c. The caller holds no lock. */
struct pool_room {
    uint64_t used, free;
};
struct pool_room quota_measure(struct pool *pool);
/* Fails with ENOSPC if the pool is too full for another member. */
int quota_check_room(struct pool *pool, struct error *err);
/* Charges for that much of a snapshot, or fails with ENOSPC. Add `*cost` to `spent` afterwards. */
int quota_charge_layer(struct pool *pool, uint64_t bytes, uint64_t *cost, struct error *err);
int quota_change(struct connection *connection, const struct id *writer,
                 const struct block_request *request, struct error *err);
void quota_amend_space(const struct pool *pool, struct jbod_space *space);

/* members.c. The caller has taken the entry and holds no lock, except for the last three. */
/* How the member's JBOD is opened. This needs no entry taken. */
struct store_options members_options(struct entry *entry, const char *dir);
/* Makes the member, or enlarges it, so that it has at least `size` bytes. */
int members_make(struct pool *pool, struct entry *entry, uint64_t size, struct error *err);
/* Whether the volume has been recovered from another copy since this member was labelled. */
bool members_is_superseded(const struct pool *pool, const struct entry *entry);
/* Ends its connections, and closes it. */
int members_evict(struct pool *pool, struct entry *entry, struct error *err);
int members_drop(struct pool *pool, struct entry *entry, bool is_moving, struct error *err);
int members_connect(struct connection *connection, const struct id *volume,
                    struct ext_opened *opened, struct error *err);
void members_disconnect(struct connection *connection);
/* The housekeeper's step: closes the members that nobody uses, and empties the trash. */
int64_t members_keep_house(void *pool);

/* new_head.c: cuts or rebases an open member, or with `only_prepares` does what it can beforehand.
 */
int member_replace_head(struct served *served, struct head_change *change, bool only_prepares,
                        struct error *err);

/* layer_requests.c. `visitor` is NULL on a connection that holds the volume's claim. */
int answer_layer(struct connection *connection, struct visitor *visitor, const char *identity,
                 uint8_t *buffer, size_t *size, struct error *err);

/* The rest answer POOL requests; see docs/protocol.md. */
/* listing.c */
int answer_hello(struct pool_request *request, struct error *err);
int answer_list(struct pool_request *request, struct error *err);

/* changes.c */
int answer_lock(struct pool_request *request, struct error *err);
int answer_unlock(struct pool_request *request, struct error *err);
int answer_seize(struct pool_request *request, struct error *err);
int answer_expel(struct pool_request *request, struct error *err);
int answer_record(struct pool_request *request, struct error *err);
int answer_make(struct pool_request *request, struct error *err);
int answer_drop(struct pool_request *request, struct error *err);
int answer_delete(struct pool_request *request, struct error *err);
/* Gives up the visitor's names and members. The caller holds `lock`. */
void changes_release(struct pool *pool, struct visitor *visitor);

/* relay.c */
int answer_call(struct pool_request *request, struct error *err);
int answer_await(struct pool_request *request, struct error *err);
int answer_fetch(struct pool_request *request, struct error *err);
int answer_tell(struct pool_request *request, struct error *err);
/* Gives up the visitor's calls. The caller holds `lock`. */
void relay_release(struct pool *pool, struct visitor *visitor);

#endif
