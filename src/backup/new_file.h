/* A file that gets its name only when it is whole. Until then it has none, so that a crash leaves
 * nothing behind; where the filesystem cannot do that, it has a hidden one. */
#ifndef JBOD_BACKUP_NEW_FILE_H
#define JBOD_BACKUP_NEW_FILE_H

#include "util/file.h"

#include <stdbool.h>

struct new_file {
    struct file_path path;
    struct file_path interim; /* Empty while it has no name. */
    int fd;                   /* The caller closes it. */
};

/* It takes the owner and mode of a file that it is to replace, and is otherwise for its owner only.
 * A symbolic link stands for the file that it leads to. */
int new_file_create(const char *path, struct new_file *file, struct error *err);
/* The caller has synced it. Fails with EEXIST if the name is taken, unless it `replaces`. */
int new_file_publish(struct new_file *file, bool replaces, struct error *err);
/* Deletes it, unless it has been published. */
void new_file_discard(struct new_file *file);

#endif
