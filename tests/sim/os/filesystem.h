/* A host's files by path. A change of a name is durable only once its directory is synced. */
#ifndef SIM_OS_FILESYSTEM_H
#define SIM_OS_FILESYSTEM_H

#include "inode.h"
#include "process.h"

struct name {
    char path[96];
    struct inode *inode, *durable; /* Either may be NULL. */
};

struct backup {
    struct name *names[MAX_NAMES];
};

struct inode *filesystem_find(const struct host *host, const char *path);
unsigned filesystem_count_links(const struct host *host, const struct inode *inode);
/* NULL removes the name. Descriptors that are open keep the file that had it. */
void filesystem_link(struct host *host, const char *path, struct inode *inode);
void filesystem_sync_directory(struct host *host, const char *path);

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
