#include "link/convoy.h"

#include "util/thread.h"

enum { MAX_WAIT_MS = 50 };

void convoy_init(struct convoy *self)
{
    *self = (struct convoy){0};
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->returned, NULL);
}

uint64_t convoy_join(struct convoy *self)
{
    int64_t deadline = now_ms() + MAX_WAIT_MS;
    pthread_mutex_lock(&self->lock);
    uint64_t needed = self->departed + 1, number = 0;
    while (self->under_way && self->succeeded < needed &&
           cond_wait_until(&self->returned, &self->lock, deadline))
        continue;
    if (self->succeeded < needed) {
        number = ++self->departed;
        self->under_way++;
    }
    pthread_mutex_unlock(&self->lock);
    return number;
}

void convoy_report(struct convoy *self, uint64_t number, bool succeeded)
{
    pthread_mutex_lock(&self->lock);
    self->under_way--;
    if (succeeded && number > self->succeeded)
        self->succeeded = number;
    pthread_mutex_unlock(&self->lock);
    pthread_cond_broadcast(&self->returned);
}
