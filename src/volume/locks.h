/* Keeps two commands from changing one name at once. A lock ends with its connection. */
#ifndef JBOD_VOLUME_LOCKS_H
#define JBOD_VOLUME_LOCKS_H

#include "volume/census.h"

/* Locks a name against other commands, on every server that answers. Giving out a name needs a
 * majority of the listed servers, so that two commands cannot both do it. */
int catalog_lock(struct census *census, const char *name, bool needs_majority, struct error *err);
void catalog_unlock(struct census *census);
/* Fails with EBUSY at once. Unlock afterwards, whatever the outcome. */
int catalog_try_to_lock(struct census *census, const char *name, struct error *err);
/* Fails unless `peers` are a majority of the listed servers. */
int catalog_check_majority(struct census *census, unsigned peers, struct error *err);

#endif
