/* Files, devices and NBD URIs given with --disk, and the layout that --state keeps of them. */
#ifndef JBOD_STORE_GIVEN_H
#define JBOD_STORE_GIVEN_H

#include "store/store.h"

/* Opens the disks and the history, and puts the disks in their recorded order. */
int given_open(struct store *store, const struct store_options *options, struct error *err);
/* Marks the first disk, if it is a file that can take the mark, while it has a header elsewhere. */
void given_note_header(const struct store *store, bool has_header);

#endif
