/* How each command on a pool begins and ends. These exit with a message if they fail. */
#ifndef JBOD_JBODCTL_POOL_COMMAND_H
#define JBOD_JBODCTL_POOL_COMMAND_H

#include "jbodctl/commands.h"
#include "volume/census.h"
#include "wire/manifest.h"

/* The operand as NAME, as NAME[@SNAP], and as NAME@SNAP. */
const char *name_at(const struct invocation *invocation, size_t index);
struct snapshot_name volume_or_snapshot_at(const struct invocation *invocation, size_t index);
struct snapshot_name snapshot_at(const struct invocation *invocation, size_t index);

/* Notes go to standard output. `failure` is the exit status if no server answers. */
struct census *open_pool(const struct invocation *invocation, int failure);
/* From then on, SIGINT and SIGTERM ask the command to stop. */
struct census *open_pool_for_change(const struct invocation *invocation);
/* Opens the pool, and asks about every volume. */
struct census *take_census(const struct invocation *invocation, int failure);
/* For a command whose standard output is data. */
void send_notes_to_stderr(struct census *census);

/* Passes on a report that there was memory for. */
json_object *require(json_object *report, int failure);
/* Closes the census, and gives the exit status for `rc`. */
int finish(struct census *census, int rc, const struct error *err);

#endif
