/* Opens whichever kind of link a server calls for. */
#ifndef JBOD_LINK_OPEN_H
#define JBOD_LINK_OPEN_H

#include "link/link.h"

/* Connects and identifies the server, without claiming, mounting or changing it. */
int link_open(const struct target *target, bool want_extension, const atomic_bool *cancel,
              struct link **link, struct error *err);

#endif
