/* A stack's state and counters as JSON. docs/arrays.md describes the fields. */
#ifndef JBOD_CONTROL_STATUS_H
#define JBOD_CONTROL_STATUS_H

#include "export/stack.h"
#include "util/json.h"

/* `snapshots` is optional. Returns NULL without memory. */
json_object *status_of(struct stack *stack, struct block *snapshots);

static inline const char *health_name(enum health health)
{
    static const char *const NAMES[] = {"clean", "resyncing", "degraded", "failed"};
    return NAMES[health];
}

void status_put_scrub(json_object *object, const struct scrub_totals *totals);

#endif
