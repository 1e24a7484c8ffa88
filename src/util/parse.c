#include "util/parse.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char UNITS[] = "KMGTP";

static bool read_digits(const char *text, uint64_t *value, char **rest)
{
    errno = 0;
    *value = strtoull(text, rest, 10);
    return isdigit((unsigned char)*text) && errno == 0;
}

int parse_number(const char *what, const char *text, uint64_t least, uint64_t most, uint64_t *value,
                 struct error *err)
{
    char *rest;
    if (!read_digits(text, value, &rest) || *rest || *value < least || *value > most)
        return FAIL(err, EINVAL, "%s must be a number from %" PRIu64 " to %" PRIu64 ", not '%.40s'",
                    what, least, most, text);
    return 0;
}

int parse_size(const char *what, const char *text, uint64_t *bytes, struct error *err)
{
    char *rest;
    bool valid = read_digits(text, bytes, &rest);
    const char *unit = *rest ? strchr(UNITS, toupper((unsigned char)*rest)) : NULL;
    unsigned shift = unit ? 10 * (unsigned)(unit - UNITS + 1) : 0;
    if (unit)
        rest += strcmp(rest + 1, "iB") == 0 ? 3 : 1;
    if (!valid || *rest || *bytes == 0 || *bytes > (uint64_t)INT64_MAX >> shift)
        return FAIL(err, EINVAL, "%s must be a size such as 65536, 64K or 10G, not '%.40s'", what,
                    text);
    *bytes <<= shift;
    return 0;
}

int parse_seconds(const char *what, const char *text, int64_t least_ms, int64_t *ms,
                  struct error *err)
{
    char *rest;
    double seconds = strtod(text, &rest);
    if (rest == text || *rest || !(seconds * 1000 >= (double)least_ms && seconds <= 86400))
        return FAIL(err, EINVAL, "%s must be from %g to 86400 seconds, not '%.40s'", what,
                    (double)least_ms / 1000, text);
    *ms = (int64_t)(seconds * 1000);
    return 0;
}

struct size_text size_format(uint64_t bytes)
{
    struct size_text out;
    unsigned power = 0;
    while (UNITS[power] && bytes >> 10 * (power + 1))
        power++;
    if (power == 0)
        snprintf(out.text, sizeof out.text, "%" PRIu64 " bytes", bytes);
    else
        snprintf(out.text, sizeof out.text, "%.4g %ciB",
                 (double)bytes / (double)(UINT64_C(1) << 10 * power), UNITS[power - 1]);
    return out;
}
