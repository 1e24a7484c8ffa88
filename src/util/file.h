/* Whole small files. */
#ifndef JBOD_UTIL_FILE_H
#define JBOD_UTIL_FILE_H

#include "util/error.h"

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

/* Longer than PATH_MAX, so a cut name fails and never aliases another. */
struct file_path {
    char text[PATH_MAX + 64];
};

struct file_path file_path_of(const char *format, ...) PRINTF_LIKE(1, 2);
/* Reads at most `limit` bytes into a NUL-terminated buffer that the caller frees. */
int file_load(const char *path, size_t limit, char **text, size_t *size, struct error *err);
/* Creates an owner-only file that, after a crash, is either whole or absent. */
int file_publish(const char *path, const void *bytes, size_t size, struct error *err);
/* The same, but on a full filesystem it borrows the room of the file `reserve`. */
int file_publish_on_reserve(const char *path, const char *reserve, const void *bytes, size_t size,
                            struct error *err);
/* Durably gives a file, which is created if absent, at least `size` bytes. New ones are holes. */
int file_extend(const char *path, uint64_t size, struct error *err);
/* These return false, with errno set, on failure. Past its end a file reads as zeros. */
bool file_read_at(int fd, void *bytes, size_t size, uint64_t offset);
bool file_write_at(int fd, const void *bytes, size_t size, uint64_t offset);
/* Removes a directory of files, if it is there. Anything else of that name is unlinked. */
void file_remove_directory(const char *path);
/* Calls `act` with the path of everything in a directory. */
void file_act_on_each(const char *path, void (*act)(const char *path));
/* Locks against other servers. Only EBUSY means that one holds the lock. */
int file_lock(int fd, const char *path, struct error *err);
/* Makes the directory entry of `path` durable. */
int file_sync_parent(const char *path, struct error *err);

#endif
