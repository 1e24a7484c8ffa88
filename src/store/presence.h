/* Whether a store's files are still where the next start will look for them.
 *
 * An open file outlives its name. After `rm`, every write and sync still succeeds, and the data is
 * gone the moment that the server ends. So the store compares each open file with what its name
 * leads to, and serves nothing while they differ.
 *
 *     a file is deleted or replaced    refused; only a copy made through /proc can save the data
 *     a file is renamed away           refused until it is back
 *     a file is truncated              refused until the next start, since data has been lost
 *     the whole --dir is renamed       served, with a warning, since all is still together
 *     and a copy takes its name        refused until the copy has gone
 *
 * The description is judged by what it says, so a copy of it will do. */
#ifndef JBOD_STORE_PRESENCE_H
#define JBOD_STORE_PRESENCE_H

#include "util/error.h"
#include "util/id.h"

#include <stdbool.h>
#include <sys/stat.h>

struct store;
struct store_files;

/* Guarded by the store's `files_lock`. */
struct presence {
    int description_fd; /* Or -1. Keeping it open lets it be rescued with the other files. */
    struct id description_digest;
    struct stat description_status; /* When it last had that digest. */
    bool directory_is_renamed;
    struct error truncation;
};

void presence_init(struct presence *presence);
void presence_close(struct presence *presence);
/* Takes the description as it now is for the right one. Call it after the store has written it. */
void presence_accept_description(struct store *store);
/* Fails with ESTALE, and names the first file that is not in place. */
int presence_check(struct store *store, const struct store_files *list, struct error *err);

#endif
