#include "util/thread.h"

#include <signal.h>
#include <time.h>

int64_t now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

int64_t now_ms(void)
{
    return now_us() / 1000;
}

int64_t boot_clock_ms(void)
{
    struct timespec now;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static struct timespec to_timespec(int64_t ms)
{
    return (struct timespec){.tv_sec = ms / 1000, .tv_nsec = ms % 1000 * 1000000};
}

void sleep_us(int64_t duration)
{
    struct timespec left = {duration / 1000000, duration % 1000000 * 1000};
    while (nanosleep(&left, &left) && errno == EINTR)
        continue;
}

void sleep_ms(int64_t duration)
{
    sleep_us(duration * 1000);
}

int thread_start(pthread_t *thread, void *(*run)(void *), void *argument, struct error *err)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int rc = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return rc ? FAIL(err, ENOMEM, "cannot start a thread: out of memory or processes") : 0;
}

#ifdef __GLIBC__
bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, int64_t deadline)
{
    struct timespec until = to_timespec(deadline);
    return pthread_cond_clockwait(cond, mutex, CLOCK_MONOTONIC, &until) != ETIMEDOUT;
}

static int semaphore_wait_timed(sem_t *semaphore, int64_t deadline)
{
    struct timespec until = {.tv_sec = deadline / 1000000, .tv_nsec = deadline % 1000000 * 1000};
    return sem_clockwait(semaphore, CLOCK_MONOTONIC, &until);
}
#else
/* musl's threads have 128 KiB, which two of our larger frames exceed. This covers nbdkit's too. */
__attribute__((constructor)) static void enlarge_stacks(void)
{
    enum { STACK = 1 << 20 };
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK);
    pthread_setattr_default_np(&attributes);
    pthread_attr_destroy(&attributes);
}

/* musl waits only by the wall clock. Setting that back can lengthen a wait, but none ends early. */
static struct timespec wall_time_after(int64_t us)
{
    struct timespec wall;
    clock_gettime(CLOCK_REALTIME, &wall);
    int64_t ns = wall.tv_nsec + (us < 0 ? 0 : us) * 1000;
    return (struct timespec){.tv_sec = wall.tv_sec + ns / 1000000000, .tv_nsec = ns % 1000000000};
}

bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, int64_t deadline)
{
    int64_t left = deadline - now_ms();
    struct timespec until = wall_time_after((left < 0 ? 0 : left < 1000 ? left : 1000) * 1000);
    return pthread_cond_timedwait(cond, mutex, &until) != ETIMEDOUT || now_ms() < deadline;
}

static int semaphore_wait_timed(sem_t *semaphore, int64_t deadline)
{
    struct timespec until = wall_time_after(deadline - now_us());
    int rc = sem_timedwait(semaphore, &until);
    if (rc && now_us() < deadline)
        errno = EINTR;
    return rc;
}
#endif

bool semaphore_wait_until_us(sem_t *semaphore, int64_t deadline)
{
    while (deadline == NO_DEADLINE ? sem_wait(semaphore)
                                   : semaphore_wait_timed(semaphore, deadline))
        if (errno != EINTR)
            return false;
    return true;
}

void routine_init(struct routine *routine, int64_t (*step)(void *), void *argument)
{
    *routine = (struct routine){.step = step, .argument = argument};
    pthread_mutex_init(&routine->lock, NULL);
    pthread_cond_init(&routine->wake, NULL);
}

static void *routine_main(void *argument)
{
    struct routine *routine = argument;
    while (!routine->stopping) {
        int64_t rest = routine->step(routine->argument);
        int64_t until = now_ms() + rest;
        pthread_mutex_lock(&routine->lock);
        while (rest && !routine->woken && !routine->stopping &&
               cond_wait_until(&routine->wake, &routine->lock, until))
            continue;
        routine->woken = false;
        pthread_mutex_unlock(&routine->lock);
    }
    return NULL;
}

int routine_start(struct routine *routine, struct error *err)
{
    routine->running = true;
    int rc = thread_start(&routine->thread, routine_main, routine, err);
    if (rc)
        routine->running = false;
    return rc;
}

void routine_wake(struct routine *routine)
{
    pthread_mutex_lock(&routine->lock);
    routine->woken = true;
    pthread_cond_signal(&routine->wake);
    pthread_mutex_unlock(&routine->lock);
}

void routine_stop(struct routine *routine)
{
    routine->stopping = true;
    routine_wake(routine);
    if (routine->running)
        pthread_join(routine->thread, NULL);
    routine->running = false;
}
