#include "util/parse.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

static const char UNITS[] = "KMGTPE";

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

/* Returns 0 for an unknown one. "b" and "s", for sectors, are nbdkit's. */
static uint64_t unit_named(const char *name)
{
    if (!*name || strcasecmp(name, "b") == 0)
        return 1;
    if (strcasecmp(name, "s") == 0)
        return 512;
    const char *letter = strchr(UNITS, toupper((unsigned char)*name++));
    bool is_decimal = strcasecmp(name, "b") == 0;
    if (!letter ||
        (*name && !is_decimal && strcasecmp(name, "i") != 0 && strcasecmp(name, "ib") != 0))
        return 0;
    uint64_t unit = 1;
    for (const char *power = UNITS; power <= letter; power++)
        unit *= is_decimal ? 1000 : 1024;
    return unit;
}

static const char *skip_spaces(const char *text)
{
    while (isspace((unsigned char)*text))
        text++;
    return text;
}

static bool read_size(const char *text, uint64_t *bytes)
{
    text = skip_spaces(text);
    bool is_negative = *text == '-'; /* nbdkit takes "-0". */
    text += is_negative || *text == '+';
    uint64_t whole = 0;
    char *rest = (char *)text;
    if (*text != '.' && !read_digits(text, &whole, &rest))
        return false;
    bool has_point = *rest == '.';
    const char *fraction = rest + has_point;
    size_t digits = strspn(fraction, "0123456789");
    const char *word = skip_spaces(fraction + digits);
    size_t length = strcspn(word, " \t\r\n");
    char name[4] = "";
    if (length >= sizeof name || *skip_spaces(word + length))
        return false;
    uint64_t unit = unit_named(memcpy(name, word, length)), part = 0;
    if (!unit || (has_point && (!digits || unit == 1)) || whole > INT64_MAX / unit)
        return false;
    while (digits) /* Exact, where a double would be off for large sizes. */
        part = (part + (uint64_t)(fraction[--digits] - '0') * unit) / 10;
    *bytes = whole * unit + part;
    return *bytes <= INT64_MAX && !(is_negative && *bytes) && !(has_point && !*bytes);
}

int parse_size_or_zero(const char *what, const char *text, uint64_t *bytes, struct error *err)
{
    if (read_size(text, bytes))
        return 0;
    return FAIL(err, EINVAL,
                "%s must be a size such as 65536, 64K, 1.5T or 10GB, below 8E, not '%.40s'", what,
                text);
}

int parse_size(const char *what, const char *text, uint64_t *bytes, struct error *err)
{
    int rc = parse_size_or_zero(what, text, bytes, err);
    return rc || *bytes ? rc
                        : FAIL(err, EINVAL, "%s must be a size above 0, not '%.40s'", what, text);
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
