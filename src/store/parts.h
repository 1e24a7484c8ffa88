/* Joins a store's disks and header to their sums, and keeps the description true of all those
 * files. A file is whole before the description names it, and is removed only afterwards. */
#ifndef JBOD_STORE_PARTS_H
#define JBOD_STORE_PARTS_H

#include "store/store.h"

/* Opens the body, on the store's disks, and the header if there is one. */
int parts_open(struct store *store, const struct store_options *options, struct error *err);
/* Creates and opens the header, and `joined`. After a failure the store is as it was. */
int parts_add_header(struct store *store, const void *bytes, size_t size, struct error *err);
/* Gives the description a new identity and no header. The files go when the store closes. */
int parts_drop_header(struct store *store, struct error *err);
void parts_rest(struct store *store);
void parts_close(struct store *store);

#endif
