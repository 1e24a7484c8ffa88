/* Machines, their processes, and the processes' descriptors. */
#ifndef SIM_OS_PROCESS_H
#define SIM_OS_PROCESS_H

#include "scheduler.h"

enum { MAX_HOSTS = 16, MAX_NAMES = 8192 };

struct disk_health {
    int64_t delay; /* For each call. */
    bool hung, full, failing;
    uint64_t freed;  /* By files that shrink or go while it is full. That much can be used again. */
    uint64_t excess; /* What each image seems to occupy beyond its pages. */
    bool next_sync_fails, sync_has_failed;
    const void *spared; /* A thread for which it does not fail. */
};

struct host {
    int number; /* Its address is 10.0.0.number. */
    bool off;
    uint64_t boot;
    struct socket *listener;
    struct disk_health disk;
    struct name *names[MAX_NAMES];
};

/* The start of a socket or an open file. */
struct descriptor {
    void (*release)(struct descriptor *descriptor);
    unsigned references;
    bool is_socket;
};

struct process *process_new(struct host *host, const char *name, void *program);
void process_kill(struct process *process);
/* For its last thread, just before that returns. Anything left over is a violation. */
void process_exit(void);
/* Ends every process without a trace, after a schedule. */
void processes_forget(void);

/* AT_OPERATION and the others that concern a server: `host` is where a fault would matter. */
void reach_on(struct host *host, enum milestone milestone);
extern struct host *milestone_host;

int descriptor_add(struct descriptor *descriptor);
/* A number that is not open is a violation, since another thread could have reused it. */
struct descriptor *descriptor_get(int fd);
int sim_close(int fd);

static inline int fail_with(int error)
{
    errno = error;
    return -1;
}

#endif
