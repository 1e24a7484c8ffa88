/* Recognises what is not a raw image. */
#ifndef JBOD_BACKUP_FORMATS_H
#define JBOD_BACKUP_FORMATS_H

#include "backup/backup.h"

/* Fails with EINVAL, and the command that would import it, if `start` begins another format.
 * `is_named_file` says that the source is a path that another program could open. */
int format_check_raw(const struct import_order *order, bool is_named_file,
                     const uint8_t start[VOLUME_BLOCK], struct error *err);

#endif
