/* Numbers as people type them. `what` names the option in the error. */
#ifndef JBOD_UTIL_PARSE_H
#define JBOD_UTIL_PARSE_H

#include "util/error.h"

#include <stdint.h>

int parse_number(const char *what, const char *text, uint64_t least, uint64_t most, uint64_t *value,
                 struct error *err);
/* Bytes. K, M, G, T, P and E, alone or as in KiB, are powers of 1024; as in KB, of 1000; s is 512.
 * Case does not matter. A fraction needs a unit, and is rounded down to whole bytes. */
int parse_size_or_zero(const char *what, const char *text, uint64_t *bytes, struct error *err);
int parse_size(const char *what, const char *text, uint64_t *bytes, struct error *err);
/* Seconds, fractions allowed, up to a day. */
int parse_seconds(const char *what, const char *text, int64_t least_ms, int64_t *ms,
                  struct error *err);

struct size_text {
    char text[32];
};

/* For messages: "512 bytes", "1.5 GiB". */
struct size_text size_format(uint64_t bytes);

#endif
