#include "delta/throttle.h"

#include "util/numbers.h"
#include "util/thread.h"

enum { LONGEST_SLEEP_MS = 100, CREDIT_US = 50000 /* A pause is made up for, up to this. */ };

void throttle_wait(struct throttle *throttle, uint64_t bytes)
{
    if (!throttle->rate || !bytes)
        return;
    int64_t cost_us = (int64_t)(1e6 * (double)bytes / (double)throttle->rate);
    int64_t before = throttle->due_us, due_us;
    do {
        int64_t earliest = now_us() - CREDIT_US;
        due_us = (before > earliest ? before : earliest) + cost_us;
    } while (!atomic_compare_exchange_weak(&throttle->due_us, &before, due_us));
    for (int64_t left_ms; (left_ms = (due_us - now_us()) / 1000) > 0;) {
        if (throttle->stopping && *throttle->stopping)
            return;
        sleep_ms((int64_t)min_u64((uint64_t)left_ms, LONGEST_SLEEP_MS));
    }
}
