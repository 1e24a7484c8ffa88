/* Waiting for ever is right until the machine shuts down. Then it would hang umount. */
#ifndef JBOD_ATTACH_SHUTDOWN_H
#define JBOD_ATTACH_SHUTDOWN_H

#include "attach/record.h"

/* Zero it at first. */
struct shutdown_watch {
    int64_t stuck_since, next_look;
};

/* Call every second or so. Fails once systemd is shutting down and the export stays unusable. */
int shutdown_check(struct shutdown_watch *watch, const struct record *record, struct error *err);

/* Forks a process that detaches the device as soon as nothing uses it. That takes I/O on the
 * device, which the supervisor itself must never wait for. */
int shutdown_start_closer(const struct record *record, struct process *closer, struct error *err);

#endif
