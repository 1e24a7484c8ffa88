#include "backup/crew.h"

#include "util/thread.h"

#include <stdlib.h>

enum { THREADS = 8, WATCH_MS = 50 };

int crew_check(const struct crew *crew, struct error *err)
{
    return crew->is_ending ? FAIL(err, ECANCELED, "interrupted") : 0;
}

int crew_pace(struct crew *crew, uint64_t bytes, struct error *err)
{
    throttle_wait(&crew->throttle, bytes);
    return crew_check(crew, err);
}

static void note_failure(struct crew *crew, const struct error *err)
{
    ASSERT_LOCKED(&crew->lock);
    if (!crew->is_ending)
        crew->failure = *err;
    crew->is_ending = true;
}

static void *repeat_step(void *argument)
{
    struct crew *crew = argument;
    struct error err;
    uint8_t *buffer = aligned_alloc(VOLUME_BLOCK, crew->buffer_size);
    int rc = buffer ? 0 : FAIL_MEMORY(&err);
    while (!rc && !crew->is_ending)
        rc = crew->step(crew, buffer, &err);
    free(buffer);
    pthread_mutex_lock(&crew->lock);
    if (rc && rc != CREW_FINISHED)
        note_failure(crew, &err);
    crew->running--;
    pthread_cond_signal(&crew->thread_ended);
    pthread_mutex_unlock(&crew->lock);
    return NULL;
}

/* A terminal that has stopped taking output must not stop the threads, so this lets go of the lock.
 */
static void show_progress(struct crew *crew)
{
    const struct observer *observer = &crew->census->observer;
    pthread_mutex_unlock(&crew->lock);
    if (observer->progress)
        observer->progress(crew->activity, crew->volume, crew->done, crew->total);
    pthread_mutex_lock(&crew->lock);
}

int crew_run(struct crew *crew, struct error *err)
{
    pthread_t threads[THREADS];
    size_t started = 0;
    crew->throttle.rate = crew->limit;
    crew->throttle.stopping = &crew->is_ending;
    pthread_mutex_init(&crew->lock, NULL);
    pthread_cond_init(&crew->thread_ended, NULL);
    pthread_mutex_lock(&crew->lock);
    while (started < THREADS && !thread_start(&threads[started], repeat_step, crew, err))
        crew->running = ++started;
    if (!started)
        note_failure(crew, err);
    while (crew->running) {
        if (census_check_stopping(crew->census, err))
            note_failure(crew, err);
        if (!cond_wait_until(&crew->thread_ended, &crew->lock, now_ms() + WATCH_MS))
            show_progress(crew);
    }
    pthread_mutex_unlock(&crew->lock);
    for (size_t i = 0; i < started; i++)
        pthread_join(threads[i], NULL);
    pthread_cond_destroy(&crew->thread_ended);
    pthread_mutex_destroy(&crew->lock);
    if (!crew->is_ending)
        return 0;
    *err = crew->failure;
    return error_nonzero(err->code);
}
