/* Lines of a text file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, and
 * with LF, CRLF or CR. The first character must be ASCII if UTF-16 has no mark. */
#ifndef JBOD_UTIL_TEXT_H
#define JBOD_UTIL_TEXT_H

#include "util/error.h"

#include <stdint.h>

struct text_reader {
    const uint8_t *at, *end; /* There is another line while they differ. */
    enum { TEXT_UTF8, TEXT_UTF16_LITTLE, TEXT_UTF16_BIG } encoding;
};

struct text_reader text_reader_for(const uint8_t *bytes, size_t size);
/* Gives up to `limit` bytes of UTF-8 and a NUL. A no-break space becomes a space. Bytes that are
 * not UTF-8 pass as they are. */
int text_read_line(struct text_reader *reader, char *line, size_t limit, size_t *length,
                   struct error *err);

#endif
