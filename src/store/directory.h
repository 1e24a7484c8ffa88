/* A directory of sparse disk files. See docs/formats.md. */
#ifndef JBOD_STORE_DIRECTORY_H
#define JBOD_STORE_DIRECTORY_H

#include "store/store.h"

/* Opens the disks and history of options->dir. If that holds no JBOD, it is first created with the
 * store's description. */
int directory_open(struct store *store, const struct store_options *options, struct error *err);

#endif
