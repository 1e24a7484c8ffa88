/* One or more copies of the same data as a block. The disks belong to the caller, and should fail
 * at once when unreachable: the mirror does the waiting, and only when no copy answers. */
#ifndef JBOD_MIRROR_MIRROR_H
#define JBOD_MIRROR_MIRROR_H

#include "label/header.h"
#include "util/log.h"
#include "util/thread.h"
#include "util/workers.h"

/* Each role receives what the one before it does, and more. */
enum role {
    ROLE_ABSENT,
    ROLE_JOINING,   /* Labels and bitmaps. */
    ROLE_RESYNCING, /* Writes. */
    ROLE_ACTIVE,    /* Reads. */
};

struct mirror_options {
    int64_t reconnect_ms;
    struct workers *pool;
    log_sink log;
    const atomic_uint *disk_changes; /* Raised whenever a disk's traits may have changed. */
};

/* A disk that is to become a copy. */
struct arrival {
    struct block *disk;
    const char *address;
    const struct survey *survey; /* NULL gives it a new header. */
    struct id member;            /* Its place in the roster; an unlisted one is added. */
    struct id replaces;
    bool rebuild; /* The bitmap does not cover what it lacks. */
};

struct copy_report {
    struct roster_entry entry;
    enum role role;
    bool live;
    int64_t absent_since;
};

struct mirror_report {
    size_t count;
    struct copy_report copies[MAX_COPIES];
    uint64_t resync_total, resync_left; /* Bytes of the work under way. */
    uint64_t resync_copied;             /* Bytes moved since assembly. */
};

struct scrub {
    bool repair;
    const char *source; /* The address that is right when there is no majority, or NULL. */
    void (*found)(void *context, const char *finding);
    void *context;
    uint64_t checked, mismatched, repaired; /* Bytes. */
};

struct mirror;

/* Assembly: open, activate each copy that `newest` lists as in sync, then begin. */
int mirror_open(const struct label *newest, const struct mirror_options *options,
                struct mirror **mirror, struct error *err);
int mirror_activate(struct mirror *mirror, const struct arrival *arrival, struct error *err);
void mirror_begin(struct mirror *mirror);
struct block *mirror_block(struct mirror *mirror);

/* Membership. Each call has reached the labels when it returns 0. */
int mirror_join(struct mirror *mirror, const struct arrival *arrival, struct error *err);
int mirror_fail(struct mirror *mirror, const struct id *member, struct error *err);
int mirror_remove(struct mirror *mirror, const struct id *member, struct error *err);
/* Until this is false, the disk must stay open and cannot join again. */
bool mirror_uses(struct mirror *mirror, const struct block *disk);

/* Background work, for one thread: notices dead copies, resynchronises one region, and clears
 * the bitmap. Returns whether there is more to do at once. */
bool mirror_work(struct mirror *mirror, const atomic_bool *stopping);
/* Flushes and clears the bitmap, so that the next assembly has nothing to resynchronise. */
void mirror_settle(struct mirror *mirror);
/* Compares the copies from `*offset` for a while, and advances it. */
int mirror_scrub(struct mirror *mirror, struct scrub *scrub, uint64_t *offset, struct error *err);

void mirror_label(struct mirror *mirror, struct label *label);
void mirror_report(struct mirror *mirror, struct mirror_report *report);

#endif
