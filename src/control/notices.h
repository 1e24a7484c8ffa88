/* The events that wait for the alert program: a bounded queue in which repeats merge.
 *
 * A state, such as degraded or clean, is never held back, so the last one told is the present one.
 * It is dropped only if it repeats the state just before it. An incident, such as a healed block,
 * is told at once, and then at most once a minute for each member. The caller locks. */
#ifndef JBOD_CONTROL_NOTICES_H
#define JBOD_CONTROL_NOTICES_H

#include "transport/address.h"
#include "util/event.h"

#include <stdbool.h>
#include <stdint.h>

enum { MAX_NOTICES = 128, NOTICE_REPEAT_MS = 60 * 1000 };

struct notice {
    enum event event;
    char member[sizeof((struct address *)0)->text];
    bool is_waiting;
    int64_t quiet_until;
};

/* All zeros is an empty queue. */
struct notices {
    struct notice items[MAX_NOTICES]; /* Oldest first, with incidents that have been told. */
    size_t count;
    struct notice last_state;
    uint64_t dropped;
};

const char *event_name(enum event event);

/* Returns whether there is more to tell than before. */
bool notices_add(struct notices *notices, enum event event, const char *member, int64_t now);
/* Takes the oldest that is due, or with `hurry` the oldest. */
bool notices_take(struct notices *notices, int64_t now, bool hurry, struct notice *notice);
size_t notices_waiting(const struct notices *notices);

#endif
