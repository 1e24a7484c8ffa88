#include "filesystem.h"

#include "dice.h"
#include "heap.h"
#include "trace.h"

#include <string.h>

static size_t place_of(const struct host *host, const char *path)
{
    size_t i = 0;
    while (i < MAX_NAMES && host->names[i] && strcmp(host->names[i]->path, path) != 0)
        i++;
    if (i == MAX_NAMES || strlen(path) >= sizeof host->names[i]->path)
        violation("no room for the name %s", path);
    return i;
}

struct inode *filesystem_find(const struct host *host, const char *path)
{
    const struct name *name = host->names[place_of(host, path)];
    return name ? name->inode : NULL;
}

unsigned filesystem_count_links(const struct host *host, const struct inode *inode)
{
    unsigned links = 0;
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++)
        links += host->names[i]->inode == inode;
    return links;
}

void filesystem_link(struct host *host, const char *path, struct inode *inode)
{
    struct name **name = &host->names[place_of(host, path)];
    if (!*name) {
        *name = world_alloc(sizeof **name);
        snprintf((*name)->path, sizeof(*name)->path, "%s", path);
    }
    (*name)->inode = inode;
}

void filesystem_sync_directory(struct host *host, const char *path)
{
    size_t length = strcmp(path, "/") == 0 ? 0 : strlen(path);
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++) {
        struct name *name = host->names[i];
        if (strrchr(name->path, '/') == name->path + length && !strncmp(name->path, path, length))
            name->durable = name->inode;
    }
}

static void settle(struct name *const *names, unsigned eighths)
{
    for (size_t i = 0; i < MAX_NAMES && names[i]; i++) {
        struct name *name = names[i];
        name->inode = name->durable = below(8) < eighths ? name->inode : name->durable;
        if (name->inode)
            inode_lose_power(name->inode, eighths);
    }
}

void filesystem_lose_power(struct host *host)
{
    settle(host->names, (unsigned)ONE_OF(0, 0, 1, 4, 7));
    host->boot = dice_roll();
}

void filesystem_end_mischief(struct host *host)
{
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++)
        if (host->names[i]->inode)
            host->names[i]->inode->mischief = WRITES_LAND;
}

void filesystem_forget_damage(struct host *host)
{
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++)
        if (host->names[i]->inode)
            inode_forget_damage(host->names[i]->inode);
}

int64_t filesystem_last_change(const struct host *host)
{
    int64_t last = 0;
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++) {
        const struct inode *inode = host->names[i]->inode;
        if (inode && inode->modified > last)
            last = inode->modified;
    }
    return last;
}

void filesystem_erase(struct host *host)
{
    memset(host->names, 0, sizeof host->names);
}

struct backup *filesystem_back_up(const struct host *host)
{
    struct backup *backup = world_alloc(sizeof *backup);
    for (size_t i = 0, count = 0; i < MAX_NAMES && host->names[i]; i++) {
        if (!host->names[i]->inode)
            continue;
        struct name *name = backup->names[count++] = world_alloc(sizeof *name);
        *name = *host->names[i];
        name->inode = name->durable = inode_copy(name->inode);
    }
    settle(backup->names, (unsigned)ONE_OF(0, 8));
    return backup;
}

void filesystem_restore(struct host *host, const struct backup *backup)
{
    memcpy(host->names, backup->names, sizeof host->names);
}
