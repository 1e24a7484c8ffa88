/* Makes a raw export a mirror, in service. The JBOD's server puts a header before its bytes, in one
 * atomic step; from then on it is an ordinary member, whose label lists the newcomer as empty. */
#ifndef JBOD_EXPORT_CONVERT_H
#define JBOD_EXPORT_CONVERT_H

#include "export/raw.h"

/* `force` erases whatever the newcomer holds. */
int convert_to_mirror(struct raw *raw, const struct address *newcomer, bool force,
                      struct error *err);

#endif
