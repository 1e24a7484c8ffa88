/* Reads a snapshot for as long as an export lasts. A reader knows only the copies that it was
 * opened on, so when `pool replace` has moved them, this opens another in its place. */
#ifndef JBOD_PLUGIN_FOLLOWER_H
#define JBOD_PLUGIN_FOLLOWER_H

#include "parameters.h"
#include "volume/reader.h"

struct follower;

/* These follow reader.h. `parameters` must outlive the follower. Close it through its block. */
int follower_open(struct census *census, struct volume *volume,
                  const struct snapshot_entry *snapshot, const struct parameters *parameters,
                  struct follower **follower, struct error *err);
int follower_start(struct follower *follower, struct error *err);
struct block *follower_block(struct follower *follower);
void follower_report(struct follower *follower, struct reader_report *report);
/* Setting this flag ends the reads that wait for a server. */
atomic_bool *follower_stopping(struct follower *follower);

size_t count_usable_copies(const struct reader_report *report);

#endif
