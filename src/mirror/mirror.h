/* One or more copies of the same data as a block. The disks belong to the caller, and should fail
 * at once when unreachable: the mirror does the waiting, and only when no copy answers. */
#ifndef JBOD_MIRROR_MIRROR_H
#define JBOD_MIRROR_MIRROR_H

#include "label/header.h"
#include "mirror/damage.h"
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
    struct workers *workers;
    struct writer *writer;
    struct damage *damage;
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

enum health { HEALTH_CLEAN, HEALTH_RESYNCING, HEALTH_DEGRADED, HEALTH_FAILED };

struct copy_report {
    struct roster_entry entry;
    enum role role;
    bool live;
    int64_t absent_since;
};

struct mirror_report {
    enum health health;
    size_t count;
    struct copy_report copies[MAX_COPIES];
    uint64_t resync_total, resync_left; /* Bytes of the work under way. */
    uint64_t resync_copied;             /* Bytes moved since assembly. */
    struct error hold_up;               /* Its code is 0 unless the resync cannot finish. */
    int64_t resync_left_ms;             /* An estimate, or 0 if there is none yet. */
};

#define NO_OFFSET UINT64_MAX

struct scrub_totals {
    uint64_t checked, mismatched, repaired, unreadable; /* Bytes. */
    uint64_t unchecked_members;                         /* In whole or in part. */
};

struct scrub {
    bool repair;
    const char *source; /* The address whose data is right, or NULL. */
    /* The offsets are within the mirror. */
    void (*found)(struct scrub *scrub, const char *what, uint64_t offset, const char *outcome);
    void (*found_lost)(struct scrub *scrub, uint64_t offset, uint64_t length);
    struct scrub_totals totals;
    unsigned unchecked; /* The mirror's own: its copies, as bits, that were left out. */
};

struct mirror;

/* Assembly: open; activate each copy that is current; fence each that `newest` lists as in sync
 * and that is not; begin; and, for a writer, take over. */
int mirror_open(const struct label *newest, const struct mirror_options *options,
                struct mirror **mirror, struct error *err);
int mirror_activate(struct mirror *mirror, const struct arrival *arrival, struct error *err);
int mirror_fence(struct mirror *mirror, const struct arrival *arrival, struct error *err);
void mirror_begin(struct mirror *mirror);
/* Labels every active copy with this run, or fails; with `may_drop`, one is enough. */
int mirror_take_over(struct mirror *mirror, bool may_drop, struct error *err);
struct block *mirror_block(struct mirror *mirror);

/* Membership. Each call has reached the labels when it returns 0. */
int mirror_join(struct mirror *mirror, const struct arrival *arrival, struct error *err);
int mirror_fail(struct mirror *mirror, const struct id *member, struct error *err);
int mirror_remove(struct mirror *mirror, const struct id *member, struct error *err);
/* Judges the header of a member that this run has met before. Fails with EOWNERDEAD if a later
 * run has labelled it, and with ESTALE if it is older than it was. */
int mirror_recognise(struct mirror *mirror, const struct id *member, const struct survey *survey,
                     struct error *err);
/* Writes the labels if they are out of date. */
int mirror_record(struct mirror *mirror, struct error *err);
/* Until this is false, the disk must stay open and cannot join again. */
bool mirror_uses(struct mirror *mirror, const struct block *disk);

/* Background work, for one thread. The first does the upkeep. The second takes one short step of
 * a resync, adds to `*copied`, and returns whether there is more to do at once. */
void mirror_tend(struct mirror *mirror);
bool mirror_resync(struct mirror *mirror, uint64_t *copied);
/* Flushes and clears the bitmap, so that the next assembly has nothing to resynchronise. */
void mirror_settle(struct mirror *mirror);
/* Compares the copies from `*offset` for a while, and advances it. */
int mirror_scrub(struct mirror *mirror, struct scrub *scrub, uint64_t *offset, struct error *err);

/* Growth, for a mirror whose members do not change meanwhile. The first zeroes a range that is not
 * in use on every copy, or fails. The second has the labels take the size, the count of parts and
 * the growth that `model` has; after a failure they may yet do so. */
int mirror_prepare_space(struct mirror *mirror, uint64_t offset, uint64_t end, struct error *err);
int mirror_reshape(struct mirror *mirror, const struct label *model, struct error *err);

void mirror_label(struct mirror *mirror, struct label *label);
/* Also names a member that explains it, and counts the drops so far. */
enum health mirror_health(struct mirror *mirror, char address[LABEL_ADDRESS_SIZE], uint64_t *drops);
void mirror_report(struct mirror *mirror, struct mirror_report *report);

#endif
