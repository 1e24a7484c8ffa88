/* Random 128-bit identifiers. All zeros means "none". */
#ifndef JBOD_UTIL_ID_H
#define JBOD_UTIL_ID_H

#include "util/bytes.h"

enum { ID_SIZE = 16, ID_TEXT_SIZE = 2 * ID_SIZE + 1 };

struct id {
    uint8_t bytes[ID_SIZE];
};

struct id_text {
    char text[ID_TEXT_SIZE];
};

struct id id_random(void);
/* The same bytes always give the same identifier. */
struct id id_derive(const void *bytes, size_t size);
struct id_text id_format(const struct id *id);
bool id_parse(const char *text, struct id *id);

/* Never zero. */
uint64_t random_token(void);

static inline bool id_equal(const struct id *a, const struct id *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

static inline bool id_is_none(const struct id *id)
{
    return is_all_zero(id, sizeof *id);
}

#endif
