/* jbodctl processes: each runs one of the shipped commands for a pool, and tells the ledger. */
#ifndef SIM_POOL_JBODCTL_H
#define SIM_POOL_JBODCTL_H

#include "servers.h"
#include "volume/census.h"

enum verb { CREATE, DELETE, RENAME, GROW, SET_COPIES, REPAIR, REPLACE, SCRUB, LIST, OTHER, VERBS };
extern const char *const VERB_NAMES[VERBS];

struct job {
    enum verb verb;
    const char *name;     /* Of the volume that it changes, or NULL. */
    const char *new_name; /* The name that it gives out, or NULL. */
    uint64_t size;
    uint32_t copies;
    struct sim_server *old, *arriving;
    void (*inspect)(struct census *census); /* What LIST does with its answer. */
    /* What OTHER does, unknown to the ledger. */
    const char *title;
    int (*run)(const struct job *command, struct census *census, struct error *err);
    void *context;
    unsigned pool;
    struct host *host; /* Any client's, if it is NULL. */

    struct process *process;
    int rc; /* ECANCELED if it was killed. */
    struct error err;
};

struct job *command_start(struct job command);
/* Returns its result. Taking for ever is a violation. */
int command_await(struct job *command);
void command_kill(struct job *command);
/* Runs it to its end. A failure is a violation. */
void command_must_succeed(struct job command);

#endif
