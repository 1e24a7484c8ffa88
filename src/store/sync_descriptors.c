#include "store/sync_descriptors.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

/* A new descriptor gets the lowest free number. So a high one shows that the process is using up
 * its usual limit of 1,024, as one with many disks does, and such a descriptor is not kept. */
enum { HIGHEST_KEPT = 511 };

void sync_descriptors_init(struct sync_descriptors *self, int first, int flags)
{
    *self =
        (struct sync_descriptors){.first = first, .flags = flags, .idle = {first}, .idle_count = 1};
    pthread_mutex_init(&self->lock, NULL);
    pthread_cond_init(&self->returned, NULL);
}

/* dup would share the open file, and the file's name may lead elsewhere by now. */
static int open_another(const struct sync_descriptors *self)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", self->first);
    return open(path, self->flags);
}

int sync_descriptors_borrow(struct sync_descriptors *self)
{
    int fd = -1;
    pthread_mutex_lock(&self->lock);
    self->lent_count++;
    if (!self->idle_count) {
        pthread_mutex_unlock(&self->lock);
        if ((fd = open_another(self)) >= 0)
            return fd;
        pthread_mutex_lock(&self->lock);
    }
    while (!self->idle_count)
        pthread_cond_wait(&self->returned, &self->lock);
    fd = self->idle[--self->idle_count];
    pthread_mutex_unlock(&self->lock);
    return fd;
}

void sync_descriptors_return(struct sync_descriptors *self, int fd)
{
    int saved_errno = errno;
    pthread_mutex_lock(&self->lock);
    assert(self->lent_count);
    self->lent_count--;
    /* The last place is left for the first descriptor, which is always kept. */
    bool is_kept =
        fd == self->first || (fd <= HIGHEST_KEPT && self->idle_count < MAX_IDLE_DESCRIPTORS - 1);
    if (is_kept) {
        self->idle[self->idle_count++] = fd;
        pthread_cond_signal(&self->returned);
    }
    pthread_mutex_unlock(&self->lock);
    if (!is_kept)
        close(fd);
    errno = saved_errno;
}

void sync_descriptors_close(struct sync_descriptors *self)
{
    assert(!self->lent_count);
    while (self->idle_count)
        close(self->idle[--self->idle_count]);
}
