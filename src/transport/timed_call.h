/* A time limit for a call that has none, such as the lookup of a name. */
#ifndef JBOD_TRANSPORT_TIMED_CALL_H
#define JBOD_TRANSPORT_TIMED_CALL_H

#include "util/thread.h"

/* Calls `run(argument)` on a new thread, and returns 0 once that has returned. It gives up with
 * ETIMEDOUT at `deadline`, or soon after `*cancel` (optional) is set. After any failure the caller
 * must not touch `argument`: `discard` frees it, once `run` is no longer using it. */
int timed_call(void (*run)(void *), void (*discard)(void *), void *argument, int64_t deadline,
               const atomic_bool *cancel, struct error *err);

#endif
