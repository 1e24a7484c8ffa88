/* The processes that freeze and thaw, which freeze_plan.h describes. Each is named jbod-freeze, has
 * a session of its own and none of our descriptors, and outlives the process that starts it. */
#ifndef JBOD_ATTACH_FREEZE_HELPERS_H
#define JBOD_ATTACH_FREEZE_HELPERS_H

#include "attach/freeze_plan.h"

/* Fails if this process lacks the privilege, or the kernel a call that the helpers need. */
int freeze_check_possible(struct error *err);

/* The caller collects `child`. */
int freeze_start_freezer(struct freeze_plan *plan, struct process *child, struct error *err);
int freeze_start_rescuer(struct freeze_plan *plan, struct process *child, struct error *err);

/* Kills the freezer, and wakes the guard if it is stopped. Returns whether both have ended. */
bool freeze_urge_helpers(const struct freeze_plan *plan);

/* Thaws what the plan at `path` may have left frozen, and waits a few seconds at most for that. */
void freeze_clear_up(const char *path);

#endif
