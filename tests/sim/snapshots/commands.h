/* The commands of snapshots, each started as a jbodctl that tells the history what it does. */
#ifndef SIM_SNAPSHOTS_COMMANDS_H
#define SIM_SNAPSHOTS_COMMANDS_H

#include "../pool/jbodctl.h"
#include "history.h"

/* The size that ends with so many windows. */
uint64_t size_with(unsigned windows);

struct job *start_create(const char *name, uint32_t copies);
/* `name` is optional. The snapshot is the volume's last snapshot. */
struct job *start_take(struct sim_volume *volume, const char *name);
/* The command lingers, so that the steps of the merge count as its own. */
struct job *start_delete_snapshot(struct sim_snapshot *snapshot);
/* These three need a snapshot that has been seen. */
struct job *start_clone(struct sim_snapshot *snapshot, const char *name);
struct job *start_rollback(struct sim_snapshot *snapshot);
/* To the other pool, under the same name. */
struct job *start_copy(struct sim_snapshot *snapshot, bool force);
struct job *start_grow(struct sim_volume *volume);
struct job *start_delete(struct sim_volume *volume);
struct job *start_listing(unsigned pool, bool ends_doubts);

/* Waits for it. A failure is a violation if nothing has gone wrong. Returns whether it succeeded.
 */
bool expect_success(struct job *command);

#endif
