/* What an operator may want to be told at once. The log has the details. */
#ifndef JBOD_UTIL_EVENT_H
#define JBOD_UTIL_EVENT_H

enum event {
    EVENT_DEGRADED,
    EVENT_REBUILD_STARTED,
    EVENT_CLEAN,
    EVENT_FAILED,
    EVENT_DEPOSED,
    EVENT_BLOCK_HEALED,
    EVENT_BLOCK_LOST,
    EVENT_OUT_OF_SPACE,
    EVENT_LOW_SPACE,
    EVENT_SPARE_FAILED,
};

/* Called from any thread, with locks held, so it must not wait. `member` is an address, or empty
 * if the event concerns no one member. NULL discards the events. */
typedef void (*event_sink)(enum event event, const char *member);

static inline void event_raise(event_sink sink, enum event event, const char *member)
{
    if (sink)
        sink(event, member);
}

#endif
