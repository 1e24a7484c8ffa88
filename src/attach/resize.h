/* Growing a device that is in use.
 *
 * Linux 6.12 waits for the requests in flight before it resizes, and meanwhile holds the locks that
 * both a reconnect and a disconnect need. If nbdkit died just then, those requests would never end,
 * and only a reboot would free the device and the rest of generic netlink.
 *
 * So requests have a time limit while the size changes, and only then. The kernel ends such a wait
 * by itself, at the price of failing the requests. To make that rare, the resize begins only when
 * the export has just been flushed, and the requests from before have been answered. */
#ifndef JBOD_ATTACH_RESIZE_H
#define JBOD_ATTACH_RESIZE_H

#include "attach/record.h"
#include "attach/timer.h"

/* `socket` is our copy of the kernel's. Gives ECONNABORTED if the time limit has failed requests.
 */
int resize_device(const struct record *record, struct request_timer *timer, int socket,
                  uint64_t size, struct error *err);

#endif
