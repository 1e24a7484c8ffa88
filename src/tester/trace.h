/* Workload traces: one command to a line. See jbod-tester(1). */
#ifndef JBOD_TESTER_TRACE_H
#define JBOD_TESTER_TRACE_H

#include "util/error.h"

#include <stdbool.h>
#include <stdint.h>

enum { TRACE_MAX_SIZE = 64 << 20 };

enum trace_verb {
    TRACE_MOUNT,
    TRACE_UNMOUNT,
    TRACE_WRITE_PERMIT,
    TRACE_WRITE_PERMIT_REVOKE,
    TRACE_READ,
    TRACE_WRITE,
    TRACE_SIGNALL,
};

struct trace_step {
    enum trace_verb verb;
    uint32_t line, address, length, byte;
};

struct trace {
    struct trace_step *steps; /* The caller frees them, after a failure too. */
    size_t count;
    bool has_permission_lines;
};

/* Takes UTF-8 or UTF-16 with any line ends. An error begins "name:line:". */
int trace_parse(const char *name, const uint8_t *bytes, size_t size, struct trace *trace,
                struct error *err);
const char *trace_verb_name(enum trace_verb verb);

#endif
