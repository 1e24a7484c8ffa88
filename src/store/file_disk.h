/* A disk on a regular file, a block device, or sparse RAM. */
#ifndef JBOD_STORE_FILE_DISK_H
#define JBOD_STORE_FILE_DISK_H

#include "block/block.h"

/* Locks the file against other servers. */
int file_disk_open(const char *path, bool read_only, struct block **disk, struct error *err);
int file_disk_in_memory(uint64_t size, struct block **disk, struct error *err);
/* For fstat and the like. A sync on it could take an error that the next flush must report. */
int file_disk_descriptor(struct block *disk);
/* Whether it is a regular file that had a name when it was opened. Once such a file has been
 * deleted or truncated, no sync of it succeeds. */
bool file_disk_has_name(struct block *disk);
/* A regular file's time of modification, made durable; otherwise 0. */
uint64_t file_disk_mtime(struct block *disk);

#endif
