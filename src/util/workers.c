#include "util/workers.h"

#include "util/list.h"
#include "util/thread.h"

#include <stdlib.h>

enum { MAX_THREADS = 64 };

struct batch {
    struct list node;
    void (*run)(void *context, size_t index);
    void *context;
    size_t count, taken, finished;
    pthread_cond_t done;
};

struct workers {
    pthread_mutex_t lock;
    pthread_cond_t work;
    struct list batches; /* Those with items that nobody has taken. */
    size_t untaken, idle, thread_count;
    bool resting;
    pthread_t threads[MAX_THREADS];
};

struct workers *workers_new(void)
{
    struct workers *workers = calloc(1, sizeof *workers);
    if (!workers)
        return NULL;
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->work, NULL);
    list_init(&workers->batches);
    return workers;
}

/* Called and returns with the lock held. */
static void run_next_item(struct workers *workers, struct batch *batch)
{
    size_t index = batch->taken++;
    workers->untaken--;
    if (batch->taken == batch->count)
        list_remove(&batch->node);
    pthread_mutex_unlock(&workers->lock);
    batch->run(batch->context, index);
    pthread_mutex_lock(&workers->lock);
    if (++batch->finished == batch->count)
        pthread_cond_signal(&batch->done);
}

static void *worker_main(void *argument)
{
    struct workers *workers = argument;
    pthread_mutex_lock(&workers->lock);
    while (!workers->resting) {
        if (list_is_empty(&workers->batches)) {
            pthread_cond_wait(&workers->work, &workers->lock);
            continue;
        }
        workers->idle--;
        run_next_item(workers, CONTAINER_OF(workers->batches.next, struct batch, node));
        workers->idle++;
    }
    pthread_mutex_unlock(&workers->lock);
    return NULL;
}

static void grow_to_demand(struct workers *workers)
{
    struct error ignored;
    while (
        workers->idle + 1 < workers->untaken && workers->thread_count < MAX_THREADS &&
        !thread_start(&workers->threads[workers->thread_count], worker_main, workers, &ignored)) {
        workers->thread_count++;
        workers->idle++;
    }
}

void workers_run(struct workers *workers, size_t count, void (*run)(void *context, size_t index),
                 void *context)
{
    if (!workers || count < 2) {
        for (size_t i = 0; i < count; i++)
            run(context, i);
        return;
    }
    struct batch batch = {.run = run, .context = context, .count = count};
    pthread_cond_init(&batch.done, NULL);
    pthread_mutex_lock(&workers->lock);
    list_append(&workers->batches, &batch.node);
    workers->untaken += count;
    grow_to_demand(workers);
    for (size_t i = 1; i < count; i++)
        pthread_cond_signal(&workers->work);
    while (batch.taken < count)
        run_next_item(workers, &batch);
    while (batch.finished < count)
        pthread_cond_wait(&batch.done, &workers->lock);
    pthread_mutex_unlock(&workers->lock);
    pthread_cond_destroy(&batch.done);
}

void workers_rest(struct workers *workers)
{
    pthread_mutex_lock(&workers->lock);
    workers->resting = true;
    pthread_cond_broadcast(&workers->work);
    pthread_mutex_unlock(&workers->lock);
    for (size_t i = 0; i < workers->thread_count; i++)
        pthread_join(workers->threads[i], NULL);
    workers->thread_count = workers->idle = 0;
    workers->resting = false;
}

void workers_free(struct workers *workers)
{
    if (workers)
        workers_rest(workers);
    free(workers);
}
