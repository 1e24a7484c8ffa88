/* Starts the operator's program as an ordinary process.
 *
 * nbdkit and the supervisor may be exempt from the OOM killer, and be I/O flushers, which may dirty
 * memory without the usual throttling. A child inherits both. A program that sends mail needs
 * neither, and could starve the machine with them. */
#ifndef JBOD_CONTROL_SPAWN_H
#define JBOD_CONTROL_SPAWN_H

#include <stdbool.h>
#include <sys/types.h>

struct spawned {
    pid_t pid;         /* It leads a process group, so that its children can be killed with it. */
    bool is_protected; /* The system refused to take one of those settings away. */
};

/* `arguments[0]` is the path. The program has no input, writes to our standard error, and inherits
 * no other descriptor and no signal settings. Returns an errno value. */
int spawn_ordinary(char *const *arguments, char *const *environment, struct spawned *spawned);

#endif
