/* Big-endian fields. Each call moves the cursor past its field; the caller sizes the buffer. */
#ifndef JBOD_UTIL_BYTES_H
#define JBOD_UTIL_BYTES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

static inline void put_number(uint8_t **cursor, size_t size, uint64_t value)
{
    for (size_t i = 0; i < size; i++)
        *(*cursor)++ = (uint8_t)(value >> 8 * (size - 1 - i));
}

static inline uint64_t get_number(const uint8_t **cursor, size_t size)
{
    uint64_t value = 0;
    for (size_t i = 0; i < size; i++)
        value = value << 8 | *(*cursor)++;
    return value;
}

static inline void put_bytes(uint8_t **cursor, size_t size, const void *bytes)
{
    memcpy(*cursor, bytes, size);
    *cursor += size;
}

static inline void get_bytes(const uint8_t **cursor, size_t size, void *bytes)
{
    memcpy(bytes, *cursor, size);
    *cursor += size;
}

static inline bool get_magic(const uint8_t **cursor, size_t size, const void *magic)
{
    *cursor += size;
    return memcmp(*cursor - size, magic, size) == 0;
}

/* A text field is padded with NULs and ends with at least one. */
static inline void put_text(uint8_t **cursor, size_t size, const char *text)
{
    memset(*cursor, 0, size);
    memcpy(*cursor, text, strnlen(text, size - 1));
    *cursor += size;
}

/* Text from outside is reduced to printable ASCII. */
static inline void get_text(const uint8_t **cursor, size_t size, char *text)
{
    get_bytes(cursor, size, text);
    text[size - 1] = '\0';
    for (; *text; text++)
        if ((unsigned char)*text < ' ' || (unsigned char)*text > '~')
            *text = '?';
}

static inline bool is_all_zero(const void *bytes, size_t size)
{
    const uint8_t *first = bytes;
    return size == 0 || (*first == 0 && memcmp(first, first + 1, size - 1) == 0);
}

#endif
