/* A directory of sparse disk files. See docs/formats.md. */
#ifndef JBOD_STORE_DIRECTORY_H
#define JBOD_STORE_DIRECTORY_H

#include "store/description.h"
#include "store/store.h"

/* Fills `store` from options->dir, which is first created as `fresh` if it holds no JBOD. */
int directory_open(struct store *store, const struct store_options *options,
                   const struct description *fresh, struct error *err);

#endif
