/* Each call has a thread of its own, so a fork between two calls loses nothing. */
#include "transport/timed_call.h"

#include <stdlib.h>

enum { CANCEL_CHECK_MS = 50 };

/* The thread frees it if it is abandoned, and otherwise the caller does. */
struct job {
    void (*run)(void *), (*discard)(void *);
    void *argument;
    pthread_mutex_t lock;
    pthread_cond_t finished;
    bool is_finished, is_abandoned;
};

static void *job_main(void *argument)
{
    struct job *job = argument;
    job->run(job->argument);
    pthread_mutex_lock(&job->lock);
    job->is_finished = true;
    bool is_abandoned = job->is_abandoned;
    pthread_cond_signal(&job->finished);
    pthread_mutex_unlock(&job->lock);
    if (is_abandoned) {
        job->discard(job->argument);
        free(job);
    }
    return NULL;
}

/* Returns false if it has abandoned the job. */
static bool await_job(struct job *job, int64_t deadline, const atomic_bool *cancel)
{
    pthread_mutex_lock(&job->lock);
    while (!job->is_finished && now_ms() < deadline && !(cancel && *cancel))
        cond_wait_until(&job->finished, &job->lock, now_ms() + CANCEL_CHECK_MS);
    bool is_finished = job->is_finished;
    job->is_abandoned = !is_finished;
    pthread_mutex_unlock(&job->lock);
    return is_finished;
}

int timed_call(void (*run)(void *), void (*discard)(void *), void *argument, int64_t deadline,
               const atomic_bool *cancel, struct error *err)
{
    struct job *job = malloc(sizeof *job);
    if (!job) {
        discard(argument);
        return FAIL_MEMORY(err);
    }
    *job = (struct job){.run = run, .discard = discard, .argument = argument};
    pthread_mutex_init(&job->lock, NULL);
    pthread_cond_init(&job->finished, NULL);
    pthread_t thread;
    int rc = thread_start(&thread, job_main, job, err);
    if (rc) {
        discard(argument);
    } else if (await_job(job, deadline, cancel)) {
        pthread_join(thread, NULL);
    } else {
        pthread_detach(thread);
        return FAIL(err, ETIMEDOUT, "no answer within the timeout");
    }
    free(job);
    return rc;
}
