#include "transport/psk.h"

#include "util/file.h"

#include <stdlib.h>
#include <string.h>

enum { MAX_FILE_SIZE = 60000, MAX_KEYS = 256, MIN_KEY_SIZE = 16, MAX_KEY_SIZE = 512 };

/* ECDHE keeps recorded traffic secret even from someone who later steals the key. */
static const char PRIORITIES[] = "NORMAL:-VERS-ALL:+VERS-TLS1.3:-KX-ALL:+ECDHE-PSK:"
                                 "-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-POLY1305";

struct key {
    char user[128];
    size_t size;
    uint8_t secret[MAX_KEY_SIZE];
};

struct psk {
    gnutls_psk_client_credentials_t client;
    gnutls_psk_server_credentials_t server;
    size_t count;
    struct key keys[MAX_KEYS];
};

/* Messages never quote the line, since it may hold a key. */
static int parse_key(const char *line, size_t size, struct key *key, struct error *err)
{
    const char *colon = memchr(line, ':', size);
    if (!colon || colon == line || (size_t)(colon - line) >= sizeof key->user)
        return FAIL(err, EINVAL, "not USER:HEXKEY; make the file with psktool");
    memcpy(key->user, line, (size_t)(colon - line));
    gnutls_datum_t hex = {(unsigned char *)colon + 1, (unsigned)(line + size - colon - 1)};
    key->size = sizeof key->secret;
    if (hex.size < 2 * MIN_KEY_SIZE || gnutls_hex_decode(&hex, key->secret, &key->size) < 0)
        return FAIL(err, EINVAL, "the key must be %d to %d bytes in hexadecimal", MIN_KEY_SIZE,
                    MAX_KEY_SIZE);
    return 0;
}

static int parse_keys(const char *text, size_t size, struct psk *psk, struct error *err)
{
    for (size_t at = 0, number = 1; at < size; number++) {
        const char *line = text + at, *newline = memchr(line, '\n', size - at);
        size_t length = newline ? (size_t)(newline - line) : size - at;
        at += length + 1;
        while (length && strchr(" \t\r", line[length - 1]))
            length--;
        if (length == 0)
            continue;
        if (psk->count == MAX_KEYS)
            return FAIL(err, EINVAL, "more than %d keys", MAX_KEYS);
        if (parse_key(line, length, &psk->keys[psk->count++], err))
            return FAIL_WITHIN(err, "line %zu", number);
    }
    return psk->count ? 0 : FAIL(err, EINVAL, "no key in the file; make one with psktool");
}

static int find_key(gnutls_session_t session, const char *user, gnutls_datum_t *secret)
{
    const struct psk *psk = gnutls_session_get_ptr(session);
    for (const struct key *key = psk->keys; key < psk->keys + psk->count; key++) {
        if (strcmp(key->user, user) != 0)
            continue;
        secret->data = gnutls_malloc(key->size);
        if (!secret->data)
            return -1;
        memcpy(secret->data, key->secret, key->size);
        secret->size = (unsigned)key->size;
        return 0;
    }
    return -1;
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
    return rc ? FAIL_WITHIN(err, "key file %s", path) : 0;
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
