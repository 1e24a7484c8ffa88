#include "util/range_lock.h"

static bool overlap(const struct range_hold *a, const struct range_hold *b)
{
    return a->start < b->end && b->start < a->end;
}

static bool may_overlap(const struct range_lock *lock, uint64_t start, uint64_t end)
{
    for (size_t i = 0; i < lock->listed; i++)
        if (start < lock->spans[i].end && lock->spans[i].start < end)
            return true;
    return lock->unlisted;
}

void range_lock_init(struct range_lock *lock)
{
    pthread_mutex_init(&lock->mutex, NULL);
    list_init(&lock->holds);
    lock->waiting = lock->listed = lock->unlisted = 0;
}

void range_acquire(struct range_lock *lock, struct range_hold *hold, uint64_t start, uint64_t end)
{
    *hold = (struct range_hold){.start = start, .end = end};
    pthread_cond_init(&hold->granted, NULL);
    pthread_mutex_lock(&lock->mutex);
    if (may_overlap(lock, start, end))
        LIST_EACH (node, &lock->holds)
            hold->blockers += overlap(hold, CONTAINER_OF(node, struct range_hold, node));
    list_append(&lock->holds, &hold->node);
    if (lock->listed < RANGE_SPANS)
        *(hold->span = &lock->spans[lock->listed++]) = (struct range_span){start, end, hold};
    else
        lock->unlisted++;
    lock->waiting += hold->blockers > 0;
    while (hold->blockers)
        pthread_cond_wait(&hold->granted, &lock->mutex);
    pthread_mutex_unlock(&lock->mutex);
}

void range_release(struct range_lock *lock, struct range_hold *hold)
{
    pthread_mutex_lock(&lock->mutex);
    for (struct list *node = hold->node.next; lock->waiting && node != &lock->holds;
         node = node->next) {
        struct range_hold *later = CONTAINER_OF(node, struct range_hold, node);
        if (overlap(hold, later) && --later->blockers == 0) {
            lock->waiting--;
            pthread_cond_signal(&later->granted);
        }
    }
    list_remove(&hold->node);
    if (hold->span) {
        *hold->span = lock->spans[--lock->listed];
        hold->span->hold->span = hold->span;
    } else {
        lock->unlisted--;
    }
    pthread_mutex_unlock(&lock->mutex);
    pthread_cond_destroy(&hold->granted);
}
