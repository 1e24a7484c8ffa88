/* A mirror keeps the same data on one or more disks, its copies, and offers it as one block. It
 * goes on when a copy fails, and brings that copy up to date when it returns. internal.h
 * explains how, and docs/guarantees.md follows a write through it.
 *
 * The disks belong to the caller. A disk that is unreachable should fail at once, so that the
 * other copies can carry on. The mirror does the waiting itself, and only when no copy answers. */
#ifndef JBOD_MIRROR_MIRROR_H
#define JBOD_MIRROR_MIRROR_H

#include "label/header.h"
#include "mirror/damage.h"
#include "util/workers.h"

/* What the mirror sends to a copy. state.c draws how a copy moves between the roles. */
enum role {
    ROLE_ABSENT,    /* Nothing. */
    ROLE_JOINING,   /* Labels and bitmaps. */
    ROLE_RESYNCING, /* Those, and changes. */
    ROLE_ACTIVE,    /* Those, and reads. */
};

struct mirror_options {
    int64_t reconnect_ms; /* How long a request waits while no copy is reachable. */
    struct workers *workers;
    struct writer *writer;
    struct damage *damage;
};

/* A disk that is to become a copy. */
struct arrival {
    struct block *disk;
    const char *address;
    const struct survey *survey; /* What its header holds. With NULL the disk gets a new header. */
    struct id member;            /* Its id in the roster. An id that is not listed is added. */
    struct id replaces;          /* A member that is to leave once this one is in sync, or zeros. */
    bool rebuild;                /* The disk may lack more than the regions in the bitmap. */
    bool is_cramped;             /* Its server may lack room until its old data is trimmed. */
    bool has_forgotten;          /* Its label is not the one that the roster remembers. */
    /* Optional: a flag that the mirror keeps true exactly while this copy is active. */
    atomic_bool *is_current;
    struct id server; /* Its pool server, if it has one. */
};

enum health { HEALTH_CLEAN, HEALTH_RESYNCING, HEALTH_DEGRADED, HEALTH_FAILED };

struct copy_report {
    struct roster_entry entry;
    enum role role;
    bool live;
    bool is_seated; /* It votes, although its role is ROLE_ABSENT. */
    int64_t absent_since;
};

struct mirror_report {
    enum health health;
    uint32_t wanted_copies;
    size_t count;
    struct copy_report copies[MAX_COPIES];
    uint64_t resync_total, resync_left; /* Bytes of the resync that is under way. */
    uint64_t resync_copied;             /* Bytes moved since assembly. */
    struct error hold_up;               /* Why the resync cannot finish. Its code is 0 if it can. */
    int64_t resync_left_ms;             /* An estimate, or 0 if there is none yet. */
};

#define NO_OFFSET UINT64_MAX

struct scrub_totals {
    uint64_t checked, mismatched, repaired, unreadable; /* Bytes. */
    uint64_t unchecked_members; /* Members that were left out, even in part. */
};

/* What a scrub is asked to do, and what it has found so far. */
struct scrub {
    bool repair;
    const char *source; /* The address whose data is right, or NULL. */
    /* These two report each finding. Their offsets are within the mirror. */
    void (*found)(struct scrub *scrub, const char *what, uint64_t offset, const char *outcome);
    void (*found_lost)(struct scrub *scrub, uint64_t offset, uint64_t length);
    struct scrub_totals totals;
    unsigned unchecked; /* For the mirror's use: a bit for each copy reported as left out. */
};

struct mirror;

/* A mirror is assembled in these steps:
 *
 *     mirror_open        takes the shape and the roster from the newest label
 *     mirror_activate    puts each copy that is up to date into service
 *     mirror_fence       writes "not in sync" on each copy that `newest` wrongly lists as in sync
 *     mirror_begin       counts the remaining copies as absent
 *     mirror_take_over   for a writer only; see below */
int mirror_open(const struct label *newest, const struct mirror_options *options,
                struct mirror **mirror, struct error *err);
int mirror_activate(struct mirror *mirror, const struct arrival *arrival, struct error *err);
int mirror_fence(struct mirror *mirror, const struct arrival *arrival, struct error *err);
void mirror_begin(struct mirror *mirror);
/* Writes this writer's name into the label of every active copy, which deposes any earlier
 * writer. Fails if a copy cannot be labelled; with `may_drop`, only if none can. */
int mirror_take_over(struct mirror *mirror, bool may_drop, struct error *err);
struct block *mirror_block(struct mirror *mirror);

/* These three change the roster. When one returns 0, the change is in the labels. A join
 * fails with EINPROGRESS if the copy has only got a seat, to vote from until it can join. */
int mirror_join(struct mirror *mirror, const struct arrival *arrival, struct error *err);
int mirror_fail(struct mirror *mirror, const struct id *member, struct error *err);
int mirror_remove(struct mirror *mirror, const struct id *member, struct error *err);
/* Notes where a member is now. The labels follow as soon as they can be written. */
void mirror_set_address(struct mirror *mirror, const struct id *member, const char *address);
/* Judges the header of a member that returns while this writer is running. Fails with EOWNERDEAD
 * if a successor has labelled it, and with ESTALE if its label is gone or older than before. */
int mirror_recognise(struct mirror *mirror, const struct id *member, const struct survey *survey,
                     struct error *err);
/* Writes the labels if they are out of date. */
int mirror_record(struct mirror *mirror, struct error *err);
/* Whether a request may still reach `disk`. While one may, the disk must stay open, and cannot
 * join again. */
bool mirror_uses(struct mirror *mirror, const struct block *disk);

/* Does the periodic work that upkeep.c lists. One thread makes all calls of this function and
 * the next. */
void mirror_tend(struct mirror *mirror);
/* Takes one short step of a resync, and adds the bytes that it moved to `*copied`. Returns
 * whether there is more to do at once. */
bool mirror_resync(struct mirror *mirror, uint64_t *copied);
/* Flushes if there has been a change since the last call. It does not wait for a copy to return. */
void mirror_flush_if_written(struct mirror *mirror);
/* Flushes and clears the bitmap, so that the next assembly has nothing to resynchronise. */
void mirror_finish(struct mirror *mirror);
/* Compares the copies from `*offset` for a while, and advances it. */
int mirror_scrub(struct mirror *mirror, struct scrub *scrub, uint64_t *offset, struct error *err);

/* The first step of growth: zeroes a range beyond the data in use on every copy, or fails. The
 * members must not change until the second step has ended. */
int mirror_prepare_space(struct mirror *mirror, uint64_t offset, uint64_t end, struct error *err);
/* The second step: writes the size, the count of parts and the growth of `model` into the
 * labels. After a failure, a later label may still record them. */
int mirror_reshape(struct mirror *mirror, const struct label *model, struct error *err);

/* Gives the label as the mirror would write it at this moment. */
void mirror_label(struct mirror *mirror, struct label *label);
/* Also gives the address of the active copy that was absent most recently, and how often a copy
 * has been dropped. */
enum health mirror_health(struct mirror *mirror, char address[LABEL_ADDRESS_SIZE], uint64_t *drops);
void mirror_report(struct mirror *mirror, struct mirror_report *report);

/* The rest is for a volume; majority.c has its rules. */

/* Before mirror_begin: lets a member that is not active vote. Nothing is written. */
void mirror_seat(struct mirror *mirror, const struct arrival *arrival);
/* After mirror_take_over: takes the seats of all but the witnesses, so that they can join. */
void mirror_unseat_copies(struct mirror *mirror);

/* Like mirror_join, for a member that is or is to be a witness. */
int mirror_admit_witness(struct mirror *mirror, const struct arrival *arrival, struct error *err);
/* Gives the witnesses the latest label. It may wait long for one that hangs. */
void mirror_tend_witnesses(struct mirror *mirror);

/* Makes a copy a witness, or a witness an empty copy, which must then join. The member keeps its
 * vote. `replaces` is as in struct arrival. */
int mirror_convert(struct mirror *mirror, const struct id *member, bool to_witness,
                   const struct id *replaces, struct error *err);
/* Sets how many copies make it clean. */
int mirror_set_copies(struct mirror *mirror, uint32_t copies, struct error *err);
bool mirror_has_witness(struct mirror *mirror, const struct id *member);
/* Whether every copy is in sync and at work, whatever the witnesses are. */
bool mirror_has_all_copies(struct mirror *mirror);

#endif
