#include "transport/psk.h"

#include "util/file.h"
#include "util/text.h"

#include <stdlib.h>
#include <string.h>

enum {
    MAX_FILE_SIZE = 1 << 20,
    MAX_LINE = 4096,
    MAX_KEYS = 256,
    MIN_KEY_SIZE = 16,
    MAX_KEY_SIZE = 512
};

/* ECDHE keeps recorded traffic secret even from someone who later steals the key. */
static const char PRIORITIES[] = "NORMAL:-VERS-ALL:+VERS-TLS1.3:-KX-ALL:+ECDHE-PSK:"
                                 "-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-POLY1305";

struct key {
    char user[128];
    size_t line, size;
    uint8_t secret[MAX_KEY_SIZE];
};

struct psk {
    gnutls_psk_client_credentials_t client;
    gnutls_psk_server_credentials_t server;
    struct file_path path;
    size_t count;
    struct key keys[MAX_KEYS];
};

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
static int parse_key(struct span line, struct key *key, struct error *err)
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
                    MAX_KEY_SIZE);
    return 0;
}

static int add_key(struct span line, size_t number, struct psk *psk, struct error *err)
{
    if (!line.size)
        return 0;
    if (psk->count == MAX_KEYS)
        return FAIL(err, EINVAL, "more than %d keys", MAX_KEYS);
    psk->keys[psk->count].line = number;
    return parse_key(line, &psk->keys[psk->count++], err);
}

static int parse_keys(const char *text, size_t size, struct psk *psk, struct error *err)
{
    struct text_reader reader = text_reader_for((const uint8_t *)text, size);
    char line[MAX_LINE + 1];
    int rc = 0;
    for (size_t number = 1, length; !rc && reader.at < reader.end; number++)
        if (text_read_line(&reader, line, MAX_LINE, &length, err) ||
            add_key(trimmed(line, length), number, psk, err))
            rc = FAIL_WITHIN(err, "line %zu", number);
    explicit_bzero(line, sizeof line);
    return rc || psk->count ? rc : FAIL(err, EINVAL, "no key in the file; make one with psktool");
}

static const struct key *first_key_of(const struct psk *psk, const char *user)
{
    struct span name = trimmed(user, strlen(user));
    for (const struct key *key = psk->keys; key < psk->keys + psk->count; key++)
        if (strlen(key->user) == name.size && memcmp(key->user, name.start, name.size) == 0)
            return key;
    return NULL;
}

void psk_warn(const struct psk *psk, log_sink log)
{
    if (!psk)
        return;
    for (const struct key *key = psk->keys; key < psk->keys + psk->count; key++) {
        const struct key *first = first_key_of(psk, key->user);
        if (first && first != key)
            log_line(log,
                     "warning: key file %s names user '%s' twice: line %zu is used, not line %zu",
                     psk->path.text, key->user, first->line, key->line);
    }
}

static int find_key(gnutls_session_t session, const char *user, gnutls_datum_t *secret)
{
    const struct key *key = first_key_of(gnutls_session_get_ptr(session), user);
    if (!key || !(secret->data = gnutls_malloc(key->size)))
        return -1;
    memcpy(secret->data, key->secret, key->size);
    secret->size = (unsigned)key->size;
    return 0;
}

static int make_credentials(struct psk *psk, struct error *err)
{
    gnutls_datum_t secret = {psk->keys[0].secret, (unsigned)psk->keys[0].size};
    if (gnutls_psk_allocate_client_credentials(&psk->client) < 0 ||
        gnutls_psk_allocate_server_credentials(&psk->server) < 0 ||
        gnutls_psk_set_client_credentials(psk->client, psk->keys[0].user, &secret,
                                          GNUTLS_PSK_KEY_RAW) < 0)
        return FAIL_MEMORY(err);
    gnutls_psk_set_server_credentials_function(psk->server, find_key);
    return 0;
}

int psk_parse(const char *text, size_t size, struct psk **psk, struct error *err)
{
    *psk = calloc(1, sizeof **psk);
    if (!*psk)
        return FAIL_MEMORY(err);
    int rc = parse_keys(text, size, *psk, err);
    if (!rc)
        rc = make_credentials(*psk, err);
    if (rc) {
        psk_free(*psk);
        *psk = NULL;
    }
    return rc;
}

int psk_load(const char *path, struct psk **psk, struct error *err)
{
    char *text;
    size_t size;
    int rc = file_load(path, MAX_FILE_SIZE, &text, &size, err);
    if (rc)
        return FAIL_WITHIN(err, "key file");
    rc = psk_parse(text, size, psk, err);
    explicit_bzero(text, size);
    free(text);
    if (rc)
        return FAIL_WITHIN(err, "key file %s", path);
    (*psk)->path = file_path_of("%s", path);
    return 0;
}

void psk_free(struct psk *psk)
{
    if (!psk)
        return;
    if (psk->client)
        gnutls_psk_free_client_credentials(psk->client);
    if (psk->server)
        gnutls_psk_free_server_credentials(psk->server);
    explicit_bzero(psk->keys, psk->count * sizeof *psk->keys);
    free(psk);
}

int psk_handshake(const struct psk *psk, unsigned role, struct stream *stream, struct error *err)
{
    gnutls_session_t session;
    if (gnutls_init(&session, role | GNUTLS_NO_TICKETS) < 0)
        return FAIL_MEMORY(err);
    gnutls_session_set_ptr(session, (void *)psk);
    int rc = gnutls_priority_set_direct(session, PRIORITIES, NULL);
    if (rc >= 0)
        rc = gnutls_credentials_set(session, GNUTLS_CRD_PSK,
                                    role == GNUTLS_SERVER ? (void *)psk->server : psk->client);
    if (rc < 0) {
        gnutls_deinit(session);
        return FAIL(err, EIO, "cannot set up TLS: %s", gnutls_strerror(rc));
    }
    if (stream_start_tls(stream, session, err))
        return FAIL(err, err->code, "TLS handshake failed (%s); both sides need the same key",
                    err->text);
    if (gnutls_auth_get_type(session) != GNUTLS_CRD_PSK)
        return FAIL(err, EACCES, "the TLS peer did not use the key");
    return 0;
}
