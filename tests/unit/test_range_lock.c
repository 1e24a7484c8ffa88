/* Range locks, with more holders than fit side by side. */
#include "support.h"
#include "util/range_lock.h"
#include "util/thread.h"

SUITE(range_lock);

enum { HOLDERS = 2 * RANGE_SPANS };

static struct range_lock lock;
static atomic_bool is_granted;

static void *hold_briefly(void *start)
{
    struct range_hold hold;
    range_acquire(&lock, &hold, *(uint64_t *)start, *(uint64_t *)start + 1);
    is_granted = true;
    range_release(&lock, &hold);
    return NULL;
}

static size_t waiting(void)
{
    pthread_mutex_lock(&lock.mutex);
    size_t count = lock.waiting;
    pthread_mutex_unlock(&lock.mutex);
    return count;
}

Test(range_lock, each_hold_keeps_a_rival_out_until_it_is_released)
{
    static struct range_hold holds[HOLDERS];
    range_lock_init(&lock);
    for (uint64_t i = 0; i < HOLDERS; i++)
        range_acquire(&lock, &holds[i], i, i + 1);
    /* The listed ones go in a scattered order, and last, so that nothing else makes a rival look.
     */
    for (uint64_t i = 0; i < HOLDERS; i++) {
        uint64_t start = i * 37 % RANGE_SPANS + (i < RANGE_SPANS ? RANGE_SPANS : 0);
        pthread_t rival;
        is_granted = false;
        SUCCEEDS(thread_start(&rival, hold_briefly, &start, &err));
        while (!waiting() && !is_granted)
            sleep_ms(1);
        CHECK(!is_granted);
        range_release(&lock, &holds[start]);
        pthread_join(rival, NULL);
        CHECK(is_granted);
    }
}
