/* What the plugin must know of the filters above it, which nbdkit does not tell. */
#ifndef JBOD_PLUGIN_FILTERS_H
#define JBOD_PLUGIN_FILTERS_H

#include "util/error.h"

/* Fails if a filter would serve one export's data for another's. */
int filters_check_keep_exports_apart(struct error *err);

#endif
