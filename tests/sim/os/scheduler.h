/* Threads and virtual time. One thread runs at a time, until it waits or is preempted; then time
 * jumps to the next that is due. Times are in microseconds. */
#ifndef SIM_OS_SCHEDULER_H
#define SIM_OS_SCHEDULER_H

#include "util/error.h"
#include "util/list.h"

#include <stdint.h>

#define MS INT64_C(1000)
#define SECOND (1000 * MS)
#define NEVER INT64_MAX

enum { MAX_DESCRIPTORS = 1024 };

struct process {
    char name[16];
    int pid;
    struct host *host;
    void *program; /* For whoever started it. */
    bool alive, paused, terminating;
    bool only_reads;          /* No server may change an image on its behalf. */
    bool is_command;          /* What it sends counts for AT_OPERATION. */
    unsigned allocation_odds; /* Unless 0, one in so many fails. */
    int64_t paused_at;
    int64_t time_asleep; /* Suspended, which CLOCK_MONOTONIC does not count. */
    struct list threads, memory;
    struct descriptor *descriptors[MAX_DESCRIPTORS];
};

struct thread {
    struct list node;
    struct process *process;
    const struct process *client; /* Whose bytes it last received. */
    struct fiber *fiber;
    void *(*run)(void *);
    void *argument, *result;
    const void *awaited;
    int64_t due;
    size_t place; /* In the queue, from 1; 0 if it is not there. */
    bool woken, ended;
};

/* Points at which a fault can be made to strike. */
enum milestone {
    AT_ANY_STEP,
    AT_DISK_WRITE,
    AT_SYNC,
    AT_LOG_LINE,
    AT_OPERATION, /* A command has sent something, or a file or a name has changed or been synced.
                   */
    AT_LABEL,     /* A server has stored one, */
    AT_PROMISE,   /* or one of these. */
    MILESTONES
};

extern struct thread *self;
extern int64_t now;

/* Runs `first` in `process` until it calls scheduler_stop. Returns a digest of all that happened.
 */
uint64_t scheduler_run(struct process *process, void *(*first)(void *));
_Noreturn void scheduler_stop(void);
void scheduler_digest(uint64_t value);

struct thread *thread_spawn(struct process *process, void *(*run)(void *), void *argument);
void threads_kill(struct process *process);
void threads_pause(struct process *process);
/* After a suspend, the timers that were running are late by its length. */
void threads_resume(struct process *process, bool was_suspended);

/* Returns whether it was woken. `key` is any address, and counts within one process. */
bool wait_for(const void *key, int64_t deadline);
void wake_one(struct process *process, const void *key);
void wake_all(struct process *process, const void *key);
void wake_all_at(struct process *process, const void *key, int64_t time);
void rest(int64_t duration);

/* Other threads may run here. */
void preempt(void);
void reach(enum milestone milestone);
/* Returns right when another thread reaches the `count`-th such milestone, or at the deadline.
 * The result is how many were still to come. */
unsigned await_milestone(enum milestone milestone, unsigned count, int64_t deadline);
/* Ends that wait, if there is one. */
void abandon_milestone(enum milestone milestone);

/* That thread, if there was one, then stays where it is until `time`. */
void delay_milestone_thread(int64_t time);

#endif
