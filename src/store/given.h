/* Files, devices and NBD URIs given with --disk, and the layout that --state keeps of them. */
#ifndef JBOD_STORE_GIVEN_H
#define JBOD_STORE_GIVEN_H

#include "store/store.h"

/* Opens the disks and the history, and puts the disks in their recorded order. */
int given_open(struct store *store, const struct store_options *options, struct error *err);
/* Served without its --state, a mirror's member would look like a raw JBOD. So while there is a
 * header, the first disk has an extended attribute that says so, if it is a file that can. */
void given_note_header(const struct store *store, bool has_header);

#endif
