/* The state of volumes and servers, judged from a census. No holder is asked. docs/volumes.md
 * describes the fields. */
#ifndef JBOD_VOLUME_REPORT_H
#define JBOD_VOLUME_REPORT_H

#include "mirror/mirror.h"
#include "volume/census.h"

enum health volume_health(struct census *census, struct volume *volume);

/* These return NULL without memory. The first gives every volume, in the order of their names. */
json_object *report_volumes(struct census *census);
json_object *report_pool(struct census *census);

#endif
