#include "transport/key_file.h"

#include "util/file.h"
#include "util/text.h"

#include <stdlib.h>
#include <string.h>

enum { MAX_FILE_SIZE = 1 << 20, MAX_LINE = 4096, MIN_KEY_SIZE = 16 };

struct span {
    const char *start;
    size_t size;
};

/* A client of an older release sends a byte-order mark as part of its user's name. */
static struct span trimmed(const char *start, size_t size)
{
    if (size >= 3 && memcmp(start, "\xef\xbb\xbf", 3) == 0)
        start += 3, size -= 3;
    while (size && strchr(" \t", *start))
        start++, size--;
    while (size && strchr(" \t", start[size - 1]))
        size--;
    return (struct span){start, size};
}

/* Messages never quote the line, since it may hold a key. */
static int parse_key(struct span line, struct psk_key *key, struct error *err)
{
    const char *colon = memchr(line.start, ':', line.size);
    struct span user = trimmed(line.start, colon ? (size_t)(colon - line.start) : 0);
    if (!colon || !user.size || user.size >= sizeof key->user)
        return FAIL(err, EINVAL, "not USER:HEXKEY; make the file with psktool");
    memcpy(key->user, user.start, user.size);
    struct span digits = trimmed(colon + 1, (size_t)(line.start + line.size - colon - 1));
    gnutls_datum_t hex = {(unsigned char *)digits.start, (unsigned)digits.size};
    key->size = sizeof key->secret;
    if (hex.size < 2 * MIN_KEY_SIZE || gnutls_hex_decode(&hex, key->secret, &key->size) < 0)
        return FAIL(err, EINVAL, "the key must be %d to %d bytes in hexadecimal", MIN_KEY_SIZE,
                    PSK_MAX_SECRET);
    return 0;
}

static int add_key(struct span line, size_t number, struct key_file *file, struct error *err)
{
    if (!line.size)
        return 0;
    if (file->count == MAX_KEYS)
        return FAIL(err, EINVAL, "more than %d keys", MAX_KEYS);
    file->lines[file->count] = number;
    return parse_key(line, &file->keys[file->count++], err);
}

static int parse_keys(const char *text, size_t size, struct key_file *file, struct error *err)
{
    struct text_reader reader = text_reader_for((const uint8_t *)text, size);
    char line[MAX_LINE + 1];
    int rc = 0;
    for (size_t number = 1, length; !rc && reader.at < reader.end; number++)
        if (text_read_line(&reader, line, MAX_LINE, &length, err) ||
            add_key(trimmed(line, length), number, file, err))
            rc = FAIL_WITHIN(err, "line %zu", number);
    explicit_bzero(line, sizeof line);
    return rc || file->count ? rc : FAIL(err, EINVAL, "no key in the file; make one with psktool");
}

int key_file_parse(const char *text, size_t size, struct key_file **file, struct error *err)
{
    *file = calloc(1, sizeof **file);
    if (!*file)
        return FAIL_MEMORY(err);
    int rc = parse_keys(text, size, *file, err);
    if (rc) {
        key_file_free(*file);
        *file = NULL;
    }
    return rc;
}

int key_file_load(const char *path, struct key_file **file, struct error *err)
{
    char *text;
    size_t size;
    if (file_load(path, MAX_FILE_SIZE, &text, &size, err))
        return FAIL_WITHIN(err, "key file");
    int rc = key_file_parse(text, size, file, err);
    explicit_bzero(text, size);
    free(text);
    return rc ? FAIL_WITHIN(err, "key file %s", path) : 0;
}

void key_file_free(struct key_file *file)
{
    if (file)
        explicit_bzero(file->keys, file->count * sizeof *file->keys);
    free(file);
}

const struct psk_key *key_file_find(const struct key_file *file, const char *user)
{
    struct span name = trimmed(user, strlen(user));
    for (const struct psk_key *key = file->keys; key < file->keys + file->count; key++)
        if (strlen(key->user) == name.size && memcmp(key->user, name.start, name.size) == 0)
            return key;
    return NULL;
}

int key_file_check_whole(const struct key_file *file, const struct key_file *before,
                         struct error *err)
{
    const struct psk_key *last = &file->keys[file->count - 1];
    const struct psk_key *old = key_file_find(before, last->user);
    if (old && last->size < old->size && memcmp(last->secret, old->secret, last->size) == 0)
        return FAIL(err, EINVAL, "line %zu: the key is cut short", file->lines[file->count - 1]);
    return 0;
}
