/* The servers' layers, seen from outside. */
#ifndef SIM_SNAPSHOTS_LAYERS_H
#define SIM_SNAPSHOTS_LAYERS_H

#include "history.h"

/* Follows servers_begin. */
void layers_begin(void);
/* Whether the volume's newest label has a copy on that server. */
bool layers_has_copy(const struct sim_server *server, const struct sim_volume *volume);
/* It changes with each cut. NULL if there is none. */
const struct inode *layers_head(const struct sim_server *server, const struct sim_volume *volume);
unsigned layers_count(const struct sim_server *server);
/* Flips bits in some blocks of frozen layers, and returns how many. */
unsigned layers_rot(const struct sim_server *server);

/* Whether no server holds any block of data twice. */
bool layers_are_shared(void);
/* For when only one volume is left, with no snapshot: whether each copy has each block once. */
bool layers_are_pruned(void);
/* For when every volume is deleted. It ends the schedule if anything is left. */
void layers_check_all_gone(void);

#endif
