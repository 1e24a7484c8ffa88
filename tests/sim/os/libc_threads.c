/* POSIX threads and clocks. Each sim_NAME in libc_*.c takes the place of NAME in the product. */
#include "dice.h"
#include "scheduler.h"
#include "trace.h"

#include <pthread.h>
#include <signal.h>
#include <string.h>

#define REALTIME_OFFSET (INT64_C(1700000000) * SECOND)

/* These lie in the product's own pthread objects, where all zeros is the initial state. */
struct __attribute__((may_alias)) mutex {
    struct thread *owner;
    unsigned waiters;
};

struct __attribute__((may_alias)) condition {
    unsigned waiters;
};

struct __attribute__((may_alias)) semaphore {
    unsigned count;
};

static int64_t from_timespec(const struct timespec *time)
{
    return time->tv_sec >= NEVER / SECOND / 2 ? NEVER / 2
                                              : time->tv_sec * SECOND + time->tv_nsec / 1000;
}

static int64_t clock_offset(clockid_t clock)
{
    if (clock == CLOCK_BOOTTIME)
        return 0;
    if (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)
        return REALTIME_OFFSET;
    return -self->process->time_asleep;
}

int sim_clock_gettime(clockid_t clock, struct timespec *time)
{
    int64_t value = now + clock_offset(clock);
    *time = (struct timespec){.tv_sec = value / SECOND, .tv_nsec = value % SECOND * 1000};
    preempt();
    return 0;
}

time_t sim_time(time_t *out)
{
    time_t seconds = (now + REALTIME_OFFSET) / SECOND;
    return out ? *out = seconds : seconds;
}

int sim_nanosleep(const struct timespec *duration, struct timespec *left)
{
    (void)left;
    rest(from_timespec(duration));
    return 0;
}

int sim_sched_yield(void)
{
    rest(50);
    return 0;
}

int sim_pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                       void *argument)
{
    (void)attributes;
    if (self->process->allocation_odds && one_in(self->process->allocation_odds))
        return EAGAIN;
    *thread = (pthread_t)thread_spawn(self->process, run, argument);
    preempt();
    return 0;
}

int sim_pthread_join(struct thread *thread, void **result)
{
    while (!thread->ended)
        wait_for(thread, NEVER);
    if (result)
        *result = thread->result;
    return 0;
}

int sim_pthread_sigmask(int how, const sigset_t *set, sigset_t *before)
{
    (void)how, (void)set;
    return before ? sigemptyset(before) : 0;
}

int sim_pthread_mutex_init(pthread_mutex_t *mutex, const pthread_mutexattr_t *attributes)
{
    (void)attributes;
    memset(mutex, 0, sizeof(pthread_mutex_t));
    return 0;
}

int sim_pthread_mutex_destroy(struct mutex *mutex)
{
    if (mutex->owner || mutex->waiters)
        violation("a mutex is destroyed while it is in use");
    return 0;
}

static void acquire(struct mutex *mutex)
{
    if (mutex->owner == self)
        violation("a thread locks a mutex that it holds");
    while (mutex->owner) {
        mutex->waiters++;
        wait_for(mutex, NEVER);
        mutex->waiters--;
    }
    mutex->owner = self;
}

static void release(struct mutex *mutex)
{
    if (mutex->owner != self)
        violation("a thread unlocks a mutex that it does not hold");
    mutex->owner = NULL;
    if (mutex->waiters)
        wake_one(self->process, mutex);
}

int sim_pthread_mutex_lock(struct mutex *mutex)
{
    preempt();
    acquire(mutex);
    return 0;
}

int sim_pthread_mutex_trylock(struct mutex *mutex)
{
    preempt();
    if (mutex->owner)
        return EBUSY;
    acquire(mutex);
    return 0;
}

int sim_pthread_mutex_unlock(struct mutex *mutex)
{
    release(mutex);
    preempt();
    return 0;
}

int sim_pthread_cond_init(pthread_cond_t *condition, const pthread_condattr_t *attributes)
{
    (void)attributes;
    memset(condition, 0, sizeof(pthread_cond_t));
    return 0;
}

int sim_pthread_cond_destroy(struct condition *condition)
{
    (void)condition;
    return 0;
}

static int await_signal(struct condition *condition, struct mutex *mutex, int64_t deadline)
{
    bool spurious = one_in(64);
    release(mutex);
    condition->waiters++;
    bool woken = wait_for(condition, spurious ? now : deadline);
    condition->waiters--;
    acquire(mutex);
    return woken || spurious ? 0 : ETIMEDOUT;
}

int sim_pthread_cond_wait(struct condition *condition, struct mutex *mutex)
{
    return await_signal(condition, mutex, NEVER);
}

int sim_pthread_cond_clockwait(struct condition *condition, struct mutex *mutex, clockid_t clock,
                               const struct timespec *until)
{
    return await_signal(condition, mutex, from_timespec(until) - clock_offset(clock));
}

int sim_pthread_cond_signal(struct condition *condition)
{
    if (condition->waiters)
        wake_one(self->process, condition);
    return 0;
}

int sim_pthread_cond_broadcast(struct condition *condition)
{
    if (condition->waiters)
        wake_all(self->process, condition);
    return 0;
}

int sim_sem_init(struct semaphore *semaphore, int shared, unsigned count)
{
    (void)shared;
    semaphore->count = count;
    return 0;
}

static int await_post(struct semaphore *semaphore, int64_t deadline)
{
    preempt();
    while (!semaphore->count)
        if (!wait_for(semaphore, deadline)) {
            errno = ETIMEDOUT;
            return -1;
        }
    semaphore->count--;
    return 0;
}

int sim_sem_wait(struct semaphore *semaphore)
{
    return await_post(semaphore, NEVER);
}

int sim_sem_clockwait(struct semaphore *semaphore, clockid_t clock, const struct timespec *until)
{
    return await_post(semaphore, from_timespec(until) - clock_offset(clock));
}

int sim_sem_post(struct semaphore *semaphore)
{
    semaphore->count++;
    wake_one(self->process, semaphore);
    preempt();
    return 0;
}
