/* Writing a lost description again from the files beside it, which is --redescribe.
 *
 * The files do not show everything: not the order of given disks, nor whether a header was still in
 * use. So a server never does this unasked. It refuses to start, and tells the operator how. */
#ifndef JBOD_STORE_REDESCRIBE_H
#define JBOD_STORE_REDESCRIBE_H

#include "store/store.h"

/* Whether description_load's result means missing or damaged. An unknown version does not. */
bool description_is_lost(int rc);
/* Adds the way to get the data back to the failure in `err`. */
int redescribe_advise(const struct store *store, struct error *err);
/* Fills in all of the description but its disks. parts_open writes it, once the sums have agreed.
 */
int redescribe_begin(struct store *store, struct error *err);
/* Moves the damaged file, if there is one, out of the new one's way. */
int redescribe_keep_damaged(const struct store *store, struct error *err);

#endif
