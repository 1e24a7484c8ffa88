/* Whole small files. */
#ifndef JBOD_UTIL_FILE_H
#define JBOD_UTIL_FILE_H

#include "util/error.h"

/* Reads at most `limit` bytes into a NUL-terminated buffer that the caller frees. */
int file_load(const char *path, size_t limit, char **text, size_t *size, struct error *err);
/* Creates an owner-only file that, after a crash, is either whole or absent. */
int file_publish(const char *path, const void *bytes, size_t size, struct error *err);
/* Makes the directory entry of `path` durable. */
int file_sync_parent(const char *path, struct error *err);

#endif
