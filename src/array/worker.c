/* The array's background thread: it tends the mirrors, paces their resyncs, and announces changes
 * of health. While users are at work a resync rests for most of the time. */
#include "array/internal.h"

enum {
    TICK_MS = 50,
    BLIP_MS = 1000,        /* A shorter outage is no event. */
    DEMAND_LASTS_MS = 200, /* Users count as at work for so long after a request. */
    REST_PER_WORK = 9,
    MAX_REST_US = 2000000,
    IDLE_AFTER_MS = 1500, /* A volume that is clean rests after so long without a request. */
};

static void announce_health(struct array *array)
{
    struct watch *watch = &array->watch;
    enum health worst = HEALTH_CLEAN;
    char member[LABEL_ADDRESS_SIZE] = "", address[LABEL_ADDRESS_SIZE];
    uint64_t all_drops = 0;
    for (size_t i = 0; i < array->mirror_count; i++) {
        uint64_t drops;
        enum health health = mirror_health(array->mirrors[i], address, &drops);
        all_drops += drops;
        if (health > worst || (health == worst && (drops || !i)))
            memcpy(member, address, sizeof member);
        worst = health > worst ? health : worst;
    }
    if (all_drops != watch->drops) /* The mirror has announced it. */
        watch->announced = HEALTH_DEGRADED;
    watch->drops = all_drops;
    watch->failed_since = worst != HEALTH_FAILED ? 0
                          : watch->failed_since  ? watch->failed_since
                                                 : now_ms();
    if (worst == watch->announced || array->writer->deposed ||
        (worst == HEALTH_FAILED && now_ms() - watch->failed_since < BLIP_MS))
        return;
    if (worst == HEALTH_CLEAN || worst == HEALTH_FAILED)
        event_raise(array->writer->event, worst == HEALTH_CLEAN ? EVENT_CLEAN : EVENT_FAILED,
                    member);
    else if (worst == HEALTH_DEGRADED && watch->announced == HEALTH_FAILED)
        event_raise(array->writer->event, EVENT_DEGRADED, "");
    watch->announced = worst;
}

/* Returns whether there is more to do. */
static bool resync_a_step(struct array *array)
{
    struct watch *watch = &array->watch;
    int64_t began_us = now_us();
    uint64_t copied = 0, rate = array->options.resync_rate;
    bool more = false;
    for (size_t i = 0; i < array->mirror_count; i++)
        more |= mirror_resync(array->mirrors[i], &copied);
    if (atomic_exchange(&array->is_in_demand, false)) {
        watch->demanded_at = now_ms();
        if (array->shape.is_volume)
            array->writer->in_demand_until = watch->demanded_at + 2 * (int64_t)DEMAND_LASTS_MS;
    }
    int64_t ended_us = now_us(), due_us = ended_us;
    if ((watch->demanded_at && now_ms() - watch->demanded_at < DEMAND_LASTS_MS) ||
        now_ms() < array->writer->pool_in_demand_until) {
        int64_t rest_us = REST_PER_WORK * (ended_us - began_us);
        due_us += rest_us < MAX_REST_US ? rest_us : MAX_REST_US;
    }
    /* Rests are whole milliseconds, so what is owed adds up. */
    if (watch->resync_at_us > began_us)
        due_us += watch->resync_at_us - began_us;
    if (rate) {
        int64_t from_us = watch->resync_at_us > began_us ? watch->resync_at_us : began_us;
        int64_t earliest_us = from_us + (int64_t)(copied * 1000000 / rate);
        due_us = earliest_us > due_us ? earliest_us : due_us;
    }
    watch->resync_at_us = due_us;
    return more;
}

static void stop_resting(struct array *array)
{
    if (!atomic_exchange(&array->writer->is_resting, false))
        return;
    routine_wake(&array->monitor);
    pthread_mutex_lock(&array->lock);
    for (struct member *member = array->members; member < array->members + MAX_JBODS; member++)
        if (member->used && member->remote)
            remote_wake(member->remote);
    pthread_mutex_unlock(&array->lock);
}

/* A host may have hundreds of volumes, most of them idle. Returns whether this one is resting. The
 * flag is set before the last look at `is_in_demand`, and a request does the reverse, so one of the
 * two always sees the other. */
static bool rest_if_idle(struct array *array)
{
    struct watch *watch = &array->watch;
    if (!array->shape.is_volume)
        return false;
    if (watch->announced != HEALTH_CLEAN || watch->failed_since)
        watch->busy_at = now_ms();
    if (now_ms() - watch->busy_at >= IDLE_AFTER_MS &&
        now_ms() - watch->demanded_at >= IDLE_AFTER_MS) {
        array->writer->is_resting = true;
        if (!array->is_in_demand)
            return true;
    }
    stop_resting(array);
    return false;
}

int64_t array_work(void *argument)
{
    struct array *array = argument;
    struct watch *watch = &array->watch;
    if (array->is_in_demand) /* At once, since that request may be waiting for heartbeats. */
        stop_resting(array);
    int64_t rest_ms = (watch->resync_at_us - now_us()) / 1000;
    bool is_resting = rest_ms > 0, more = is_resting || resync_a_step(array);
    if (!more || now_ms() - watch->tended_at >= TICK_MS) {
        for (size_t i = 0; i < array->mirror_count; i++)
            mirror_tend(array->mirrors[i]);
        announce_health(array);
        watch->tended_at = now_ms();
    }
    if (rest_if_idle(array))
        return RESTING_TICK_MS;
    return !more || rest_ms > TICK_MS ? TICK_MS : is_resting ? rest_ms : 0;
}
