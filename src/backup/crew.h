/* A few threads that repeat one step of a long command. The caller's thread shows their progress,
 * and ends them at the first failure or when the user interrupts. */
#ifndef JBOD_BACKUP_CREW_H
#define JBOD_BACKUP_CREW_H

#include "delta/throttle.h"
#include "volume/census.h"

enum { CREW_FINISHED = -1 /* From a step: there is nothing left to take. */ };

struct crew {
    const struct census *census;
    const char *activity, *volume; /* For the observer. */
    uint64_t total;                /* 0 if it is unknown. */
    uint64_t limit;                /* Bytes a second, or 0. */
    size_t buffer_size;            /* Each thread has a buffer of its own. */
    int (*step)(struct crew *crew, uint8_t *buffer, struct error *err);
    void *context;

    /* The rest starts as zeros. */
    _Atomic uint64_t done; /* The steps raise it. */
    atomic_bool is_ending; /* A step that may take long watches this. */
    struct throttle throttle;
    pthread_mutex_t lock;
    pthread_cond_t thread_ended;
    size_t running;
    struct error failure;
};

int crew_run(struct crew *crew, struct error *err);
/* Fails with ECANCELED once the crew is ending. */
int crew_check(const struct crew *crew, struct error *err);
/* Waits until the limit lets `bytes` pass, and then is crew_check. */
int crew_pace(struct crew *crew, uint64_t bytes, struct error *err);

#endif
