#include "remote/tenure.h"

void tenure_depose(struct tenure *tenure, const char *member, const struct error *finding)
{
    if (atomic_exchange(&tenure->is_ending, true))
        return;
    error_set(&tenure->why, ESTALE,
              "deposed by another writer, so this export has stopped for good: %s", finding->text);
    if (tenure->handover)
        tenure->handover->deposed = true;
    tenure->deposed = true;
    tenure->changes++;
    log_line(tenure->log, "%s", tenure->why.text);
    event_raise(tenure->event, EVENT_DEPOSED, member);
}

int tenure_check(const struct tenure *tenure, struct error *err)
{
    return tenure->deposed ? FAIL(err, ESTALE, "%s", tenure->why.text) : 0;
}

void tenure_extend_grace(struct tenure *tenure, int64_t duration_ms)
{
    int64_t until = now_ms() + duration_ms + 1, known = tenure->grace_until;
    while (duration_ms && known < until &&
           !atomic_compare_exchange_weak(&tenure->grace_until, &known, until))
        continue;
}

void tenure_await_grace(struct tenure *tenure)
{
    for (int64_t until; (until = tenure->grace_until);) {
        int64_t left = until - now_ms();
        if (left > 0)
            sleep_ms(left);
        else
            atomic_compare_exchange_strong(&tenure->grace_until, &until, 0);
    }
}
