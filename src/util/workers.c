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
    struct workers *pool = calloc(1, sizeof *pool);
    if (!pool)
        return NULL;
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->work, NULL);
    list_init(&pool->batches);
    return pool;
}

/* Called and returns with the lock held. */
static void run_next_item(struct workers *pool, struct batch *batch)
{
    size_t index = batch->taken++;
    pool->untaken--;
    if (batch->taken == batch->count)
        list_remove(&batch->node);
    pthread_mutex_unlock(&pool->lock);
    batch->run(batch->context, index);
    pthread_mutex_lock(&pool->lock);
    if (++batch->finished == batch->count)
        pthread_cond_signal(&batch->done);
}

static void *worker_main(void *argument)
{
    struct workers *pool = argument;
    pthread_mutex_lock(&pool->lock);
    while (!pool->resting) {
        if (list_is_empty(&pool->batches)) {
            pthread_cond_wait(&pool->work, &pool->lock);
            continue;
        }
        pool->idle--;
        run_next_item(pool, CONTAINER_OF(pool->batches.next, struct batch, node));
        pool->idle++;
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

static void grow_to_demand(struct workers *pool)
{
    struct error ignored;
    while (pool->idle + 1 < pool->untaken && pool->thread_count < MAX_THREADS &&
           !thread_start(&pool->threads[pool->thread_count], worker_main, pool, &ignored)) {
        pool->thread_count++;
        pool->idle++;
    }
}

void workers_run(struct workers *pool, size_t count, void (*run)(void *context, size_t index),
                 void *context)
{
    if (!pool || count < 2) {
        for (size_t i = 0; i < count; i++)
            run(context, i);
        return;
    }
    struct batch batch = {.run = run, .context = context, .count = count};
    pthread_cond_init(&batch.done, NULL);
    pthread_mutex_lock(&pool->lock);
    list_append(&pool->batches, &batch.node);
    pool->untaken += count;
    grow_to_demand(pool);
    for (size_t i = 1; i < count; i++)
        pthread_cond_signal(&pool->work);
    while (batch.taken < count)
        run_next_item(pool, &batch);
    while (batch.finished < count)
        pthread_cond_wait(&batch.done, &pool->lock);
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_destroy(&batch.done);
}

void workers_rest(struct workers *pool)
{
    pthread_mutex_lock(&pool->lock);
    pool->resting = true;
    pthread_cond_broadcast(&pool->work);
    pthread_mutex_unlock(&pool->lock);
    for (size_t i = 0; i < pool->thread_count; i++)
        pthread_join(pool->threads[i], NULL);
    pool->thread_count = pool->idle = 0;
    pool->resting = false;
}

void workers_free(struct workers *pool)
{
    if (pool)
        workers_rest(pool);
    free(pool);
}
