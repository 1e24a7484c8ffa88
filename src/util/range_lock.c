#include "util/range_lock.h"

static bool overlap(const struct range_hold *a, const struct range_hold *b)
{
    return a->start < b->end && b->start < a->end;
}

void range_lock_init(struct range_lock *lock)
{
    pthread_mutex_init(&lock->mutex, NULL);
    list_init(&lock->holds);
}

void range_acquire(struct range_lock *lock, struct range_hold *hold, uint64_t start, uint64_t end)
{
    *hold = (struct range_hold){.start = start, .end = end};
    pthread_cond_init(&hold->granted, NULL);
    pthread_mutex_lock(&lock->mutex);
    LIST_EACH (node, &lock->holds)
        hold->blockers += overlap(hold, CONTAINER_OF(node, struct range_hold, node));
    list_append(&lock->holds, &hold->node);
    while (hold->blockers)
        pthread_cond_wait(&hold->granted, &lock->mutex);
    pthread_mutex_unlock(&lock->mutex);
}

void range_release(struct range_lock *lock, struct range_hold *hold)
{
    pthread_mutex_lock(&lock->mutex);
    for (struct list *node = hold->node.next; node != &lock->holds; node = node->next) {
        struct range_hold *later = CONTAINER_OF(node, struct range_hold, node);
        if (overlap(hold, later) && --later->blockers == 0)
            pthread_cond_signal(&later->granted);
    }
    list_remove(&hold->node);
    pthread_mutex_unlock(&lock->mutex);
    pthread_cond_destroy(&hold->granted);
}
