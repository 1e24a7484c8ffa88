#include "util/text.h"

#include <stdbool.h>
#include <string.h>

enum { END = -1, HALF_CHARACTER = -2, NO_BREAK_SPACE = 0xa0, BYTE_ORDER_MARK = 0xfeff };

struct text_reader text_reader_for(const uint8_t *bytes, size_t size)
{
    struct text_reader reader = {bytes, bytes + size, TEXT_UTF8};
    if (size >= 2 && (bytes[1] == 0 || memcmp(bytes, "\xff\xfe", 2) == 0))
        reader.encoding = TEXT_UTF16_LITTLE;
    else if (size >= 2 && (bytes[0] == 0 || memcmp(bytes, "\xfe\xff", 2) == 0))
        reader.encoding = TEXT_UTF16_BIG;
    return reader;
}

static bool skip(struct text_reader *reader, const char *bytes)
{
    size_t size = strlen(bytes);
    if ((size_t)(reader->end - reader->at) < size || memcmp(reader->at, bytes, size) != 0)
        return false;
    reader->at += size;
    return true;
}

static int next_utf16_unit(struct text_reader *reader)
{
    const uint8_t *at = reader->at;
    if (reader->end - at < 2)
        return HALF_CHARACTER;
    reader->at += 2;
    return reader->encoding == TEXT_UTF16_BIG ? at[0] << 8 | at[1] : at[1] << 8 | at[0];
}

/* A byte of UTF-8, or a whole character of UTF-16. */
static int next(struct text_reader *reader)
{
    if (reader->at == reader->end)
        return END;
    if (reader->encoding == TEXT_UTF8)
        return *reader->at < 0x80             ? *reader->at++
               : skip(reader, "\xef\xbb\xbf") ? BYTE_ORDER_MARK
               : skip(reader, "\xc2\xa0")     ? ' '
                                              : *reader->at++;
    int high = next_utf16_unit(reader);
    if (high < 0xd800 || high > 0xdbff)
        return high == NO_BREAK_SPACE ? ' ' : high;
    int low = next_utf16_unit(reader);
    if (low < 0xdc00 || low > 0xdfff)
        return HALF_CHARACTER;
    return 0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00);
}

static void encode(int character, size_t size, char *out)
{
    static const int LEADS[] = {0, 0, 0xc0, 0xe0, 0xf0};
    for (size_t i = size - 1; i; i--, character >>= 6)
        out[i] = (char)(0x80 | (character & 0x3f));
    out[0] = (char)(LEADS[size] | character);
}

int text_read_line(struct text_reader *reader, char *line, size_t limit, size_t *length,
                   struct error *err)
{
    *length = 0;
    int character;
    while ((character = next(reader)) != END && character != '\n' && character != '\r') {
        if (character == BYTE_ORDER_MARK && *length == 0) /* Files that were joined have several. */
            continue;
        if (character == HALF_CHARACTER)
            return FAIL(err, EINVAL, "it ends in the middle of a UTF-16 character");
        bool is_byte = character < (reader->encoding == TEXT_UTF8 ? 0x100 : 0x80);
        size_t size = is_byte ? 1 : character < 0x800 ? 2 : character < 0x10000 ? 3 : 4;
        if (*length + size > limit)
            return FAIL(err, EINVAL, "the line is longer than %zu characters", limit);
        encode(character, size, line + *length);
        *length += size;
    }
    line[*length] = '\0';
    struct text_reader ahead = *reader;
    if (character == '\r' && next(&ahead) == '\n')
        *reader = ahead;
    return 0;
}
