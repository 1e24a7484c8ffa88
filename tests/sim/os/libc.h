/* The replaced calls that the simulator's own programs make too. */
#ifndef SIM_OS_LIBC_H
#define SIM_OS_LIBC_H

#include "util/id.h"

#include <poll.h>
#include <stddef.h>

/* Like sim_malloc, but it never fails. */
void *own_alloc(size_t size);
void sim_free(void *bytes);
int sim_poll(struct pollfd *waits, nfds_t count, int timeout_ms);
int pid_that_drew(const struct id *id);

#endif
