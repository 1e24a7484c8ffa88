/* Who is using a device, as far as /proc and /sys tell. */
#ifndef JBOD_ATTACH_USERS_H
#define JBOD_ATTACH_USERS_H

#include "util/error.h"

#include <stdbool.h>
#include <sys/types.h>

/* These two do not touch the device. The first gives EBUSY and names a mount of the device or its
 * partitions, or a device stacked on them. */
int users_check_mounts(int index, struct error *err);
/* Gives EBUSY and names a process, other than `except`, that has one of them open. */
int users_check_processes(int index, pid_t except, struct error *err);

/* Whether the absolute `path` is, or would be made, on the device or on one stacked on it. */
bool users_is_on_device(const char *path, int index);

#endif
