/* Chooses whom a step concerns, and gives volumes their holders. Each gives NULL if none fits. */
#ifndef SIM_SNAPSHOTS_CAST_H
#define SIM_SNAPSHOTS_CAST_H

#include "../pool/holder.h"
#include "history.h"

/* One that exists for certain. */
struct sim_volume *any_volume(void);
/* One that is settled, and has room for a few more snapshots. */
struct sim_volume *any_settled_volume(void);
/* One that may exist. */
struct sim_snapshot *any_snapshot_of(struct sim_volume *volume);
/* One that exists for certain and has been seen. It is read first, if need be. */
struct sim_snapshot *any_known_snapshot_of(struct sim_volume *volume);
/* A name that no volume may have, in either pool. */
const char *any_free_name(void);
struct sim_server *any_server_of(unsigned pool);
struct sim_server *any_server_with_copy(const struct sim_volume *volume);

/* The volume whose present era the holder has opened. */
struct sim_volume *volume_of(const struct nbdkit *holder);
struct nbdkit *holder_of(const struct sim_volume *volume);
/* Gives it a holder that serves, unless it has one. */
struct nbdkit *attach(struct sim_volume *volume);
/* With all well, a holder needs no operator to bring its copies up to date. */
void await_clean(struct nbdkit *holder);
void detach(const struct sim_volume *volume, bool may_kill);
/* Has every holder make some requests. */
void work_a_while(void);
/* A change at an offset of the model, on a thread of the holder's. */
struct order *start_change(struct nbdkit *holder, struct block_request request);

#endif
