#include "util/id.h"

#include <gnutls/crypto.h>
#include <stdlib.h>
#include <unistd.h>
#include <xxhash.h>

static void fill_random(void *bytes, size_t size)
{
    /* GnuTLS fails here only when it cannot allocate; the C library's source needs no memory. */
    if (gnutls_rnd(GNUTLS_RND_RANDOM, bytes, size) < 0 && getentropy(bytes, size))
        abort(); /* An identifier that repeats could pass one JBOD off as another. */
}

struct id id_random(void)
{
    struct id id;
    fill_random(&id, sizeof id);
    return id;
}

uint64_t random_token(void)
{
    uint64_t token;
    fill_random(&token, sizeof token);
    return token | 1;
}

struct id id_derive(const void *bytes, size_t size)
{
    XXH128_canonical_t hash;
    XXH128_canonicalFromHash(&hash, XXH3_128bits(bytes, size));
    struct id id;
    memcpy(&id, &hash, sizeof id);
    return id;
}

struct id_text id_format(const struct id *id)
{
    static const char DIGITS[] = "0123456789abcdef";
    struct id_text out = {""};
    for (size_t i = 0; i < ID_SIZE; i++) {
        out.text[2 * i] = DIGITS[id->bytes[i] >> 4];
        out.text[2 * i + 1] = DIGITS[id->bytes[i] & 15];
    }
    return out;
}

bool id_parse(const char *text, struct id *id)
{
    gnutls_datum_t hex = {(unsigned char *)text, ID_TEXT_SIZE - 1};
    size_t size = sizeof *id;
    return strlen(text) == hex.size && gnutls_hex_decode(&hex, id, &size) == 0;
}
