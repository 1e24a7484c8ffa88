/* One freeze of a device's filesystems, in memory that several processes share.
 *
 * The kernel never thaws a filesystem by itself, and both FIFREEZE and FITHAW wait for I/O on the
 * device, beyond the reach of SIGKILL. An nbdkit that died in either could never be replaced. So
 * helpers make those calls, and each is backed by another:
 *
 *     the freezer   freezes, and thaws when nbdkit says so or dies, or at the deadline
 *     the guard     kills a freezer that is overdue, and thaws once the freezer is dead
 *     a rescuer     thaws once both are dead; nbdkit, its successor or a detach starts it
 *
 * Only the freezer ever freezes, and the others wait for its death. It notes each call before it
 * makes it, since it may not live to note the result. */
#ifndef JBOD_ATTACH_FREEZE_PLAN_H
#define JBOD_ATTACH_FREEZE_PLAN_H

#include "attach/mounts.h"
#include "attach/process.h"

#include <stdatomic.h>

/* In an attachment's folder. */
#define FREEZE_FILE "freeze"

enum {
    SYNC_LIMIT_MS = 120000,  /* For writing out the page cache, while writers still run. */
    FREEZE_LIMIT_MS = 20000, /* From the first FIFREEZE. */
    FREEZE_GRACE_MS = 1000,  /* After the deadline, for the freezer to thaw. */
    FREEZE_POLL_MS = 2,
};

enum freeze_stage {
    STAGE_PREPARING,
    STAGE_FROZEN,
    STAGE_RELEASED,  /* nbdkit has asked for the thaw, and until then no helper had begun it. */
    STAGE_ABANDONED, /* It has ended in any other way. */
};

enum frost {
    FROST_NONE,
    FROST_UNSURE, /* A call of ours is under way. */
    FROST_OURS,
    FROST_THEIRS, /* Somebody else had frozen it. */
};

struct freeze_plan {
    struct process nbdkit, freezer, guard;
    struct devices devices;
    _Alignas(8) _Atomic int64_t deadline; /* A now_ms() value. */
    atomic_int stage;
    atomic_bool was_thawed_by_others;
    struct error trouble; /* Why it was not frozen, once the freezer has ended. */
    struct error remark;  /* For the log. */
    atomic_uint count;
    struct {
        dev_t id;
        atomic_int frost;
    } filesystems[MAX_FILESYSTEMS];
};

/* With a `path`, the plan outlasts every process. Each has a file of its own, so that a late
 * helper cannot meddle with the next freeze. Without, it is in anonymous memory. */
int freeze_plan_create(const char *path, const struct devices *devices, struct freeze_plan **plan,
                       struct error *err);
/* Gives NULL if there is none. */
struct freeze_plan *freeze_plan_load(const char *path);
void freeze_plan_close(struct freeze_plan *plan);

bool freeze_plan_has(const struct freeze_plan *plan, enum frost frost);
bool freeze_plan_needs_thaw(const struct freeze_plan *plan);
bool freeze_plan_is_overdue(const struct freeze_plan *plan);
/* Returns whether the stage was `from`. */
bool freeze_plan_advance(struct freeze_plan *plan, enum freeze_stage from, enum freeze_stage to);
/* Has no effect after a release. */
void freeze_plan_abandon(struct freeze_plan *plan);

#endif
