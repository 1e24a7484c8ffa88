#include "control/notices.h"

#include <stdio.h>
#include <string.h>

const char *event_name(enum event event)
{
    static const char *const NAMES[] = {
        [EVENT_DEGRADED] = "degraded",     [EVENT_REBUILD_STARTED] = "rebuild-started",
        [EVENT_CLEAN] = "clean",           [EVENT_FAILED] = "failed",
        [EVENT_DEPOSED] = "deposed",       [EVENT_BLOCK_HEALED] = "block-healed",
        [EVENT_BLOCK_LOST] = "block-lost", [EVENT_OUT_OF_SPACE] = "out-of-space",
        [EVENT_LOW_SPACE] = "low-space",   [EVENT_SPARE_FAILED] = "spare-failed",
    };
    return NAMES[event];
}

static bool is_incident(enum event event)
{
    return event == EVENT_BLOCK_HEALED || event == EVENT_BLOCK_LOST ||
           event == EVENT_OUT_OF_SPACE || event == EVENT_LOW_SPACE || event == EVENT_SPARE_FAILED;
}

static bool are_alike(const struct notice *a, const struct notice *b)
{
    return a->event == b->event && strcmp(a->member, b->member) == 0;
}

static void remove_at(struct notices *notices, size_t index)
{
    memmove(&notices->items[index], &notices->items[index + 1],
            (--notices->count - index) * sizeof *notices->items);
}

static void make_room(struct notices *notices)
{
    size_t index = 0;
    while (index < notices->count && notices->items[index].is_waiting)
        index++;
    if (index == notices->count) {
        index = 0;
        notices->dropped++;
    }
    remove_at(notices, index);
}

bool notices_add(struct notices *notices, enum event event, const char *member, int64_t now)
{
    struct notice new = {.event = event, .is_waiting = true};
    snprintf(new.member, sizeof new.member, "%s", member);
    if (!is_incident(event)) {
        if (are_alike(&new, &notices->last_state) && now < notices->last_state.quiet_until)
            return false;
        notices->last_state = new;
        notices->last_state.quiet_until = now + NOTICE_REPEAT_MS;
    }
    size_t index = 0;
    while (index < notices->count && !are_alike(&new, &notices->items[index]))
        index++;
    if (index < notices->count && is_incident(event)) {
        bool was_waiting = notices->items[index].is_waiting;
        notices->items[index].is_waiting = true;
        return !was_waiting;
    }
    if (index < notices->count)
        remove_at(notices, index);
    else if (notices->count == MAX_NOTICES)
        make_room(notices);
    notices->items[notices->count++] = new;
    return true;
}

bool notices_take(struct notices *notices, int64_t now, bool hurry, struct notice *notice)
{
    for (size_t index = 0; index < notices->count; index++) {
        struct notice *item = &notices->items[index];
        if (!item->is_waiting || (now < item->quiet_until && !hurry))
            continue;
        *notice = *item;
        item->is_waiting = false;
        item->quiet_until = now + NOTICE_REPEAT_MS;
        if (!is_incident(item->event))
            remove_at(notices, index);
        return true;
    }
    return false;
}

size_t notices_waiting(const struct notices *notices)
{
    size_t waiting = 0;
    for (size_t index = 0; index < notices->count; index++)
        waiting += notices->items[index].is_waiting;
    return waiting;
}
