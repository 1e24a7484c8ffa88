/* What the servers' disks hold, seen from outside. */
#ifndef SIM_POOL_DISKS_H
#define SIM_POOL_DISKS_H

#include "servers.h"

/* Gives the newer label of the host's member, and returns whether it has one. */
bool disks_read_label(const struct host *host, const struct id *volume, struct label *label);
/* Likewise, the newest on any server but `except`, which may be NULL. */
bool disks_newest_label(const struct id *volume, const struct sim_server *except,
                        struct label *label);
/* The entry for the member on that server, or NULL. */
const struct roster_entry *roster_entry_on(const struct label *label,
                                           const struct sim_server *server);

/* These end the schedule if something is wrong. */
void disks_check_copies_equal(const struct id *volume);
/* No server may keep anything but the members that the ledger's volumes list. */
void disks_check_no_leaks(void);

#endif
