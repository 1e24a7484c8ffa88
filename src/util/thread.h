/* Threads, and the monotonic clock that their deadlines use. */
#ifndef JBOD_UTIL_THREAD_H
#define JBOD_UTIL_THREAD_H

#include "util/error.h"

#include <assert.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#define NO_DEADLINE INT64_MAX

/* Asserts that some thread holds the mutex. POSIX cannot tell which, so a caller that forgot the
 * lock is caught whenever no other thread happens to have it. */
#define ASSERT_LOCKED(mutex) assert(pthread_mutex_trylock(mutex) == EBUSY)

int64_t now_us(void);
int64_t now_ms(void);
/* Unlike now_ms, it goes on while the machine is suspended, as other machines do. */
int64_t boot_clock_ms(void);
void sleep_ms(int64_t duration);
void sleep_us(int64_t duration);

/* The thread blocks every signal, leaving them to the program that uses the library. */
int thread_start(pthread_t *thread, void *(*run)(void *), void *argument, struct error *err);

/* Returns false once `deadline`, a now_ms() value, has passed. */
bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, int64_t deadline);

/* Returns false once `deadline`, a now_us() value or NO_DEADLINE, has passed. */
bool semaphore_wait_until_us(sem_t *semaphore, int64_t deadline);

/* A background thread that calls `step` and then rests for as many milliseconds as it returns. */
struct routine {
    int64_t (*step)(void *argument);
    void *argument;
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    bool woken;
    atomic_bool running, stopping;
};

void routine_init(struct routine *routine, int64_t (*step)(void *), void *argument);
int routine_start(struct routine *routine, struct error *err);
/* Cuts the current or next rest short. */
void routine_wake(struct routine *routine);
/* Sets `stopping` and waits for the thread, if there is one. */
void routine_stop(struct routine *routine);

#endif
