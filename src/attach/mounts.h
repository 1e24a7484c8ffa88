/* The writable filesystems on some devices, in every mount namespace that has a process. */
#ifndef JBOD_ATTACH_MOUNTS_H
#define JBOD_ATTACH_MOUNTS_H

#include "attach/devices.h"

enum { MAX_FILESYSTEMS = 256 };

struct filesystem {
    dev_t id;        /* The same for all of its mounts. */
    int fd;          /* -1 if no mount of it can be opened, */
    int failure;     /* with this errno value. */
    char place[128]; /* One of its mount points, for messages. */
};

struct filesystems {
    size_t count;
    struct filesystem items[MAX_FILESYSTEMS];
};

/* Opens each filesystem once, however often it is mounted. This may wait for I/O on the devices.
 * The descriptors are meant to last as long as the process. */
int mounts_open(const struct devices *devices, struct filesystems *found, struct error *err);

#endif
