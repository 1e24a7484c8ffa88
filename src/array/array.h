/* An array of remote JBODs as a block: assembled from their labels, and kept whole while members
 * fail, return and are replaced. */
#ifndef JBOD_ARRAY_ARRAY_H
#define JBOD_ARRAY_ARRAY_H

#include "mirror/mirror.h"
#include "remote/remote.h"

struct address_list {
    size_t count;
    struct address items[MAX_MEMBERS];
};

struct array_options {
    struct remote_options remote; /* For every member; the address is ignored. */
    const struct address_list *servers, *spares;
    const struct address_list *sources; /* Whose data wins if copies have diverged. */
    bool degraded;                      /* Start without a member that was last known in sync. */
    struct workers *pool;
};

enum array_state { ARRAY_CLEAN, ARRAY_RESYNCING, ARRAY_DEGRADED, ARRAY_FAILED };

struct member_report {
    char address[ADDRESS_TEXT_SIZE];
    const char *state;
    int mirror;   /* -1 for a JBOD that is in none. */
    bool is_open; /* Whether `remote` is filled in. */
    struct remote_report remote;
    char detail[sizeof(struct error)];
};

enum { MAX_JBODS = 2 * MAX_MEMBERS };

struct array_report {
    enum array_state state;
    bool is_resyncing; /* Some part is, even if another is in a worse state. */
    struct array_shape shape;
    uint64_t resync_total, resync_left, resync_copied;
    size_t count;
    struct member_report members[2 * MAX_JBODS];
};

struct array;

int address_list_add(struct address_list *list, const char *text, struct error *err);
/* Fails if two of the addresses in the lists, the second optional, are the same endpoint. */
int address_list_check(const struct address_list *first, const struct address_list *second,
                       struct error *err);

/* No thread of the array's runs until array_start. Close it through its block. */
int array_assemble(const struct array_options *options, struct array **array, struct error *err);
int array_start(struct array *array, struct error *err);
struct block *array_block(struct array *array);
void array_report(struct array *array, struct array_report *report);

/* `old` is NULL to add a member. `force` erases whatever the new JBOD holds. */
int array_add(struct array *array, const struct address *address, const struct address *old,
              bool force, struct error *err);
int array_fail(struct array *array, const struct address *address, struct error *err);
int array_remove(struct array *array, const struct address *address, struct error *err);
/* Calls `progress` often, and stops with ECANCELED if it returns false. */
int array_scrub(struct array *array, struct scrub *scrub, const struct address *source,
                bool (*progress)(void *context, uint64_t done, uint64_t total), struct error *err);

#endif
