/* A host's files by path. A change of a name is durable only once its directory is synced, and a
 * directory that is lost takes all that is in it. */
#ifndef SIM_OS_FILESYSTEM_H
#define SIM_OS_FILESYSTEM_H

#include "inode.h"
#include "process.h"

enum { NAME_SIZE = 64 };

struct name {
    uint64_t directory; /* Its `identity`; 0 for the root. */
    char text[NAME_SIZE];
    struct inode *inode, *durable; /* Either may be NULL. */
    struct name *twin;             /* The other name in a directory's rename, until that lasts. */
    bool awaits_sync; /* It was exchanged, and its directory has not been synced since. */
};

struct backup {
    struct name *names[MAX_NAMES];
};

struct inode *filesystem_find(const struct host *host, const char *path);
unsigned filesystem_count_links(const struct host *host, const struct inode *inode);
/* NULL removes the name. Descriptors that are open keep the file that had it. Returns false if the
 * path's directory does not exist. */
bool filesystem_link(struct host *host, const char *path, struct inode *inode);
/* A power cut leaves a directory with exactly one of the two names. A file may get both or none. */
bool filesystem_rename(struct host *host, const char *from, const char *to);
/* Both names exist. A power cut undoes all of it or none, until both directories are synced. */
void filesystem_exchange(struct host *host, const char *first, const char *second);
/* Gives the directory's next name, or NULL. `*position` starts at 0. */
const struct name *filesystem_list(const struct host *host, const struct inode *directory,
                                   size_t *position);
void filesystem_sync_directory(struct host *host, const struct inode *directory);

void filesystem_lose_power(struct host *host);
void filesystem_end_mischief(struct host *host);
void filesystem_forget_damage(struct host *host);
/* When a file last changed. */
int64_t filesystem_last_change(const struct host *host);
void filesystem_erase(struct host *host);
/* Of one instant, with or without what the page cache holds. It can be restored once. */
struct backup *filesystem_back_up(const struct host *host);
void filesystem_restore(struct host *host, const struct backup *backup);

#endif
