/* Who is using a device, as far as /proc and /sys tell. Nothing here touches the device. */
#ifndef JBOD_ATTACH_USERS_H
#define JBOD_ATTACH_USERS_H

#include "util/error.h"

#include <sys/types.h>

/* Gives EBUSY and names a mount of the device or its partitions, or a device stacked on them. */
int users_check_mounts(int index, struct error *err);
/* Gives EBUSY and names a process, other than `except`, that has one of them open. */
int users_check_processes(int index, pid_t except, struct error *err);

#endif
