/* Sets of block devices, found through /sys and /proc. Nothing here does I/O on a device. */
#ifndef JBOD_ATTACH_DEVICES_H
#define JBOD_ATTACH_DEVICES_H

#include "util/error.h"

#include <stdbool.h>
#include <sys/types.h>

enum { MAX_DEVICES = 1024 };

struct devices {
    size_t count;
    dev_t numbers[MAX_DEVICES];
};

bool devices_include(const struct devices *devices, dev_t number);
/* Adds the device of the attachment that has that folder, if it is connected. */
int devices_add_attached(struct devices *devices, const char *folder, struct error *err);
/* Adds each NBD device that a Unix-socket client of this process has connected, as nbd-client does.
 */
int devices_add_served(struct devices *devices, struct error *err);
/* Adds their partitions, and what is stacked on any of them, at any depth. */
int devices_add_stacked(struct devices *devices, struct error *err);

#endif
