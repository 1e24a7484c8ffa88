#include "filesystem.h"

#include "dice.h"
#include "heap.h"
#include "trace.h"

#include <string.h>

static struct name *name_in(const struct host *host, uint64_t directory, const char *text,
                            size_t length)
{
    if (length >= NAME_SIZE)
        violation("the name %s is too long", text);
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++) {
        struct name *name = host->names[i];
        if (name->directory == directory && !name->text[length] &&
            !strncmp(name->text, text, length))
            return name;
    }
    return NULL;
}

/* Gives the path's last part, and the directory that it is in; or NULL if there is none such. */
static const char *walk(const struct host *host, const char *path, uint64_t *directory)
{
    *directory = 0;
    path += *path == '/';
    for (const char *slash; (slash = strchr(path, '/')); path = slash + 1) {
        const struct name *name = name_in(host, *directory, path, (size_t)(slash - path));
        if (!name || !name->inode || !name->inode->is_directory)
            return NULL;
        *directory = name->inode->identity;
    }
    return path;
}

static struct name *find_name(const struct host *host, const char *path)
{
    uint64_t directory;
    const char *last = walk(host, path, &directory);
    return last ? name_in(host, directory, last, strlen(last)) : NULL;
}

struct inode *filesystem_find(const struct host *host, const char *path)
{
    const struct name *name = find_name(host, path);
    return name ? name->inode : NULL;
}

unsigned filesystem_count_links(const struct host *host, const struct inode *inode)
{
    unsigned links = 0;
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++)
        links += host->names[i]->inode == inode;
    return links;
}

static struct name *vacant_name(struct host *host)
{
    for (size_t i = 0; i < MAX_NAMES; i++) {
        struct name *name = host->names[i];
        if (!name)
            return host->names[i] = world_alloc(sizeof *name);
        if (!name->inode && !name->durable && !name->twin)
            return name;
    }
    violation("a host has more than %d names", MAX_NAMES);
}

/* Makes the name's latest change last, or undoes it. */
static void decide(struct name *name, bool lasts)
{
    struct name *both[] = {name, name->twin};
    for (size_t i = 0; i < 2 && both[i]; i++) {
        both[i]->inode = both[i]->durable = lasts ? both[i]->inode : both[i]->durable;
        both[i]->twin = NULL;
        both[i]->awaits_sync = false;
    }
}

bool filesystem_link(struct host *host, const char *path, struct inode *inode)
{
    uint64_t directory;
    const char *last = walk(host, path, &directory);
    if (!last)
        return false;
    struct name *name = name_in(host, directory, last, strlen(last));
    if (!name) {
        name = vacant_name(host);
        name->directory = directory;
        snprintf(name->text, sizeof name->text, "%s", last);
    }
    if (name->twin) /* A journal keeps the order of changes to one name. */
        decide(name, true);
    name->inode = inode;
    return true;
}

bool filesystem_rename(struct host *host, const char *from, const char *to)
{
    struct name *old = find_name(host, from);
    struct inode *inode = old->inode;
    if (!filesystem_link(host, to, inode))
        return false;
    filesystem_link(host, from, NULL);
    if (inode->is_directory) {
        old->twin = find_name(host, to);
        old->twin->twin = old;
    }
    return true;
}

void filesystem_exchange(struct host *host, const char *first, const char *second)
{
    struct name *a = find_name(host, first), *b = find_name(host, second);
    struct inode *was_first = a->inode;
    filesystem_link(host, first, b->inode);
    filesystem_link(host, second, was_first);
    a->twin = b;
    b->twin = a;
    a->awaits_sync = b->awaits_sync = true;
}

const struct name *filesystem_list(const struct host *host, const struct inode *directory,
                                   size_t *position)
{
    while (*position < MAX_NAMES && host->names[*position]) {
        const struct name *name = host->names[(*position)++];
        if (name->inode && name->directory == directory->identity)
            return name;
    }
    return NULL;
}

void filesystem_sync_directory(struct host *host, const struct inode *directory)
{
    for (size_t i = 0; i < MAX_NAMES && host->names[i]; i++) {
        struct name *name = host->names[i];
        if (name->directory != directory->identity)
            continue;
        name->awaits_sync = false;
        if (!name->twin || !name->twin->awaits_sync)
            decide(name, true);
    }
}

static void settle(struct name *const *names, unsigned eighths)
{
    for (size_t i = 0; i < MAX_NAMES && names[i]; i++) {
        decide(names[i], below(8) < eighths);
        if (names[i]->inode)
            inode_lose_power(names[i]->inode, eighths);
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
        name->twin = NULL;
    }
    settle(backup->names, (unsigned)ONE_OF(0, 8));
    return backup;
}

void filesystem_restore(struct host *host, const struct backup *backup)
{
    memcpy(host->names, backup->names, sizeof host->names);
}
