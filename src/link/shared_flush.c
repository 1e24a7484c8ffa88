#include "link/shared_flush.h"

#include "util/thread.h"

enum { MAX_WAIT_MS = 50 };

void shared_flush_init(struct shared_flush *self)
{
    *self = (struct shared_flush){0};
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->returned, NULL);
}

uint64_t shared_flush_join(struct shared_flush *self)
{
    int64_t deadline = now_ms() + MAX_WAIT_MS;
    pthread_mutex_lock(&self->lock);
    uint64_t needed = self->sent + 1, number = 0;
    while (self->under_way && self->succeeded < needed &&
           cond_wait_until(&self->returned, &self->lock, deadline))
        continue;
    if (self->succeeded < needed) {
        number = ++self->sent;
        self->under_way++;
    }
    pthread_mutex_unlock(&self->lock);
    return number;
}

void shared_flush_report(struct shared_flush *self, uint64_t number, bool succeeded)
{
    pthread_mutex_lock(&self->lock);
    assert(self->under_way && number && number <= self->sent);
    self->under_way--;
    if (succeeded && number > self->succeeded)
        self->succeeded = number;
    pthread_mutex_unlock(&self->lock);
    pthread_cond_broadcast(&self->returned);
}
