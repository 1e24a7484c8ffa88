/* The library never prints: it hands each event, as one printable line, to its owner. */
#ifndef JBOD_UTIL_LOG_H
#define JBOD_UTIL_LOG_H

#include "util/error.h"

/* Called from any thread. NULL discards the lines. */
typedef void (*log_sink)(const char *line);

void log_line(log_sink sink, const char *format, ...) PRINTF_LIKE(2, 3);

#endif
