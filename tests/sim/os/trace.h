/* What happened in a schedule, and how it failed. */
#ifndef SIM_OS_TRACE_H
#define SIM_OS_TRACE_H

#include "util/error.h"

#include <stdio.h>

enum trace_level { TRACE_NOTHING, TRACE_EVENTS, TRACE_DISKS };

extern enum trace_level trace_level;

/* Forgets the last violation. Lines go to `out`. */
void trace_begin(enum trace_level level, FILE *out);
void trace_line(const char *format, ...) PRINTF_LIKE(1, 2);
/* The arguments are evaluated only when tracing, so they must have no effects. */
#define TRACE(...) (trace_level >= TRACE_EVENTS ? trace_line(__VA_ARGS__) : (void)0)
#define TRACE_DISK(...) (trace_level >= TRACE_DISKS ? trace_line(__VA_ARGS__) : (void)0)

/* Ends the schedule as failed. */
_Noreturn void violation(const char *format, ...) PRINTF_LIKE(1, 2);
/* NULL if there was none. */
const char *trace_violation(void);

#endif
