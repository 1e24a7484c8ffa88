/* A pool server: many volumes' JBODs in one directory, behind one port.
 *
 * It knows nothing of other servers. It keeps a catalog of the volumes that clients have told it
 * about, and a member, which is an ordinary directory of disks, for some of them. A member is open
 * only while clients use it. docs/formats.md gives the files, and docs/protocol.md the requests. */
#ifndef JBOD_POOL_POOL_H
#define JBOD_POOL_POOL_H

#include "server/server.h"
#include "util/numbers.h"

#define MIN_POOL_CAPACITY (4 * MIB)

struct pool_options {
    const char *dir;
    uint64_t capacity;       /* 0 leaves the limit to the filesystem. */
    bool is_witness;         /* It takes no copies. */
    const char *access_path; /* Optional. Without it every client is an admin. */
};

struct pool;

/* Creates the directory if need be. `server` gives the keys, times and logs. */
int pool_open(const struct pool_options *options, const struct server_options *server,
              struct pool **pool, struct error *err);
/* Hand it connections as to any server. The pool closes it. */
struct server *pool_server(struct pool *pool);
void pool_announce(struct pool *pool, log_sink log);

/* Reads the access file again, and ends the sessions that have lost a right. After a failure the
 * old rules stay in force. */
int pool_reload_access(struct pool *pool, struct error *err);

/* Drains, flushes and frees. */
int pool_close(struct pool *pool, struct error *err);

#endif
