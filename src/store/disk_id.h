/* What tells a given disk from every other, whatever it is called today. */
#ifndef JBOD_STORE_DISK_ID_H
#define JBOD_STORE_DISK_ID_H

#include "util/id.h"

/* From a file's inode and birth, or a device's WWID, serial or UUID; failing those, its name. */
struct id disk_id_of(const char *path);
/* Adds a disk to the identity of a JBOD that has nowhere to keep one. */
struct id disk_id_mix(struct id before, const char *path, uint64_t size);

#endif
