/* Linux's NBD driver, through generic netlink and sysfs. */
#ifndef JBOD_ATTACH_KERNEL_H
#define JBOD_ATTACH_KERNEL_H

#include "util/error.h"

#include <stdbool.h>
#include <stdint.h>

enum { ANY_DEVICE = -1, SECTOR_SIZE = 512 };

struct device {
    int index;         /* The N of /dev/nbdN. */
    char backend[144]; /* The backend identifier, by which we know the connection as ours. */
};

/* An NBD connection whose handshake is done. */
struct channel {
    int fd;
    uint64_t size;
    bool read_only, can_flush, can_fua, can_trim, can_zero;
};

struct time_limits {
    uint64_t answer_seconds;    /* The kernel closes a socket that leaves a request unanswered. */
    uint64_t reconnect_seconds; /* It fails all requests if it gets no other socket. */
};

struct device_path {
    char text[32];
};

struct device_path device_path(int index);
/* Takes /dev/nbdN, or a link to it. The device need not exist. */
int device_parse(const char *path, int *index, struct error *err);

/* Loads the module if need be, and checks that `index` is not connected. */
int kernel_prepare(int index, struct error *err);
/* Sets the index if it is ANY_DEVICE. Requests have no time limits. */
int kernel_connect(struct device *device, const struct channel *channel, struct error *err);
/* Replaces a socket that has been shut down. Requests that had no answer are sent again. */
int kernel_reconnect(const struct device *device, int fd, struct error *err);
/* Only for resize.h, which says why. */
int kernel_resize(const struct device *device, uint64_t size, struct error *err);
/* NULL lifts the limits. Either way the kernel resets the request timer. */
int kernel_set_limits(const struct device *device, const struct time_limits *limits,
                      struct error *err);
/* Only for timer.h, which says why. Returns an errno value. */
int kernel_set_request_timer(int index, int ms);
/* False if the device is disconnected, or another's. On older kernels a disconnected device stays
 * ours until it is closed; see probe.h. Disconnecting it again does no harm. */
bool kernel_is_ours(const struct device *device);
/* Fails all requests, now and later. Shut the socket down first if its reader may be stuck. */
int kernel_disconnect(const struct device *device, struct error *err);
/* Gives EBUSY if anything has the device open. It may do I/O on the device. */
int kernel_disconnect_if_unused(const struct device *device, struct error *err);
/* Waits briefly until the last reference is gone, and the device can be connected again. */
void kernel_await_release(const struct device *device);

#endif
