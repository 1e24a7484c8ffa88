#include "transport/psk.h"

#include "transport/key_file.h"
#include "util/file.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { SHOWN_IDENTITY = 64 /* Bytes of it that a message quotes. */, ESCAPE_SIZE = 4 };

/* ECDHE keeps recorded traffic secret even from someone who later steals the key. */
static const char PRIORITIES[] = "NORMAL:-VERS-ALL:+VERS-TLS1.3:-KX-ALL:+ECDHE-PSK:"
                                 "-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-POLY1305";

/* The part that changes behind a const struct psk. */
struct current_keys {
    pthread_mutex_t lock; /* Never held during I/O. */
    struct key_file *file;
};

struct psk {
    gnutls_psk_client_credentials_t client;
    gnutls_psk_server_credentials_t server;
    struct file_path given_path;
    /* Absolute, since nbdkit changes directory. Symbolic links stay in it, since they may be
     * pointed at a new file. Empty if the keys cannot be read again. */
    struct file_path reload_path;
    struct current_keys *current;
};

/* What GnuTLS's callbacks share with the function that shakes hands. */
struct handshake {
    const struct psk *psk;
    const struct psk_key *key; /* The client's. */
    /* What the server learns. */
    bool has_identity, is_known;
    char identity[SHOWN_IDENTITY * ESCAPE_SIZE + 1];
    struct id fingerprint;
};

static struct key_file *lock_keys(const struct psk *psk)
{
    pthread_mutex_lock(&psk->current->lock);
    return psk->current->file;
}

static void unlock_keys(const struct psk *psk)
{
    pthread_mutex_unlock(&psk->current->lock);
}

static struct id fingerprint_of(const struct psk_key *key)
{
    struct id parts[] = {id_derive(key->user, strlen(key->user)),
                         id_derive(key->secret, key->size)};
    return id_derive(parts, sizeof parts);
}

static bool is_in_force(const struct key_file *file, const struct psk_key *key)
{
    return key_file_find(file, key->user) == key;
}

void psk_warn(const struct psk *psk, log_sink log)
{
    if (!psk)
        return;
    const struct key_file *file = lock_keys(psk);
    for (size_t i = 0; i < file->count; i++) {
        const struct psk_key *key = &file->keys[i], *first = key_file_find(file, key->user);
        if (first && first != key)
            log_line(
                log, "warning: key file %s names user '%s' twice: line %zu is used, not line %zu",
                psk->given_path.text, key->user, file->lines[first - file->keys], file->lines[i]);
    }
    unlock_keys(psk);
}

bool psk_key_at(const struct psk *psk, size_t index, struct psk_key *key)
{
    bool is_found = false;
    const struct key_file *file = lock_keys(psk);
    for (size_t i = 0, passed = 0; !is_found && i < file->count; i++) {
        is_found = is_in_force(file, &file->keys[i]) && passed++ == index;
        if (is_found)
            *key = file->keys[i];
    }
    unlock_keys(psk);
    return is_found;
}

bool psk_identify(const struct psk *psk, const struct id *fingerprint, char user[PSK_USER_SIZE])
{
    bool has = false;
    const struct key_file *file = lock_keys(psk);
    for (size_t i = 0; !has && i < file->count; i++) {
        struct id own = fingerprint_of(&file->keys[i]);
        has = id_equal(&own, fingerprint) && is_in_force(file, &file->keys[i]);
        if (has)
            memcpy(user, file->keys[i].user, PSK_USER_SIZE);
    }
    unlock_keys(psk);
    return has;
}

bool psk_has(const struct psk *psk, const struct id *fingerprint)
{
    char unused[PSK_USER_SIZE];
    return psk_identify(psk, fingerprint, unused);
}

static int copy_secret(const struct psk_key *key, gnutls_datum_t *secret)
{
    if (!(secret->data = gnutls_malloc(key->size)))
        return -1;
    memcpy(secret->data, key->secret, key->size);
    secret->size = (unsigned)key->size;
    return 0;
}

static int present_key(gnutls_session_t session, char **user, gnutls_datum_t *secret)
{
    const struct handshake *handshake = gnutls_session_get_ptr(session);
    if (!handshake || !(*user = gnutls_strdup(handshake->key->user)))
        return -1;
    if (!copy_secret(handshake->key, secret))
        return 0;
    gnutls_free(*user);
    return -1;
}

/* A stranger chooses the identity. Escaped, it can neither steer a terminal nor end its quotes. */
static void escape_identity(const char *user, char *out)
{
    for (size_t i = 0; user[i] && i < SHOWN_IDENTITY; i++) {
        unsigned char byte = (unsigned char)user[i];
        if (byte >= ' ' && byte <= '~' && byte != '"' && byte != '\\')
            *out++ = (char)byte;
        else
            out += snprintf(out, ESCAPE_SIZE + 1, "\\x%02x", byte);
    }
    *out = '\0';
}

static int find_key(gnutls_session_t session, const char *user, gnutls_datum_t *secret)
{
    struct handshake *handshake = gnutls_session_get_ptr(session);
    if (!handshake)
        return -1;
    handshake->has_identity = true;
    escape_identity(user, handshake->identity);
    const struct psk_key *key = key_file_find(lock_keys(handshake->psk), user);
    int rc = -1;
    handshake->is_known = key;
    if (key) {
        handshake->fingerprint = fingerprint_of(key);
        rc = copy_secret(key, secret);
    }
    unlock_keys(handshake->psk);
    return rc;
}

/* Takes ownership of `file`. */
static int adopt(struct key_file *file, struct psk **out, struct error *err)
{
    struct psk *psk = calloc(1, sizeof *psk);
    struct current_keys *current = calloc(1, sizeof *current);
    if (!psk || !current) {
        key_file_free(file);
        free(current);
        free(psk);
        return FAIL_MEMORY(err);
    }
    pthread_mutex_init(&current->lock, NULL);
    current->file = file;
    psk->current = current;
    if (gnutls_psk_allocate_client_credentials(&psk->client) < 0 ||
        gnutls_psk_allocate_server_credentials(&psk->server) < 0) {
        psk_free(psk);
        return FAIL_MEMORY(err);
    }
    gnutls_psk_set_client_credentials_function(psk->client, present_key);
    gnutls_psk_set_server_credentials_function(psk->server, find_key);
    *out = psk;
    return 0;
}

int psk_parse(const char *text, size_t size, struct psk **psk, struct error *err)
{
    struct key_file *file;
    *psk = NULL;
    int rc = key_file_parse(text, size, &file, err);
    return rc ? rc : adopt(file, psk, err);
}

static bool is_regular_file(const char *path)
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISREG(status.st_mode);
}

int psk_load(const char *path, struct psk **psk, struct error *err)
{
    struct key_file *file = NULL;
    *psk = NULL;
    int rc = key_file_load(path, &file, err);
    if (rc || (rc = adopt(file, psk, err)))
        return rc;
    (*psk)->given_path = file_path_of("%s", path);
    char folder[PATH_MAX];
    if (!is_regular_file(path))
        return 0;
    if (*path == '/')
        (*psk)->reload_path = (*psk)->given_path;
    else if (getcwd(folder, sizeof folder))
        (*psk)->reload_path = file_path_of("%s/%s", folder, path);
    return 0;
}

int psk_reload(const struct psk *psk, struct error *err)
{
    const char *path = psk->reload_path.text;
    if (!*path)
        return FAIL(err, ESPIPE, "key file %s can be read only once", psk->given_path.text);
    if (!is_regular_file(path)) /* Opening a FIFO would wait for a writer. */
        return FAIL(err, ENOENT, "key file %s is missing, out of reach or no regular file", path);
    struct key_file *fresh = NULL;
    int rc = key_file_load(path, &fresh, err);
    if (rc)
        return rc;
    struct key_file *old = lock_keys(psk);
    rc = key_file_check_whole(fresh, old, err);
    if (!rc)
        psk->current->file = fresh;
    unlock_keys(psk);
    key_file_free(rc ? fresh : old);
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
    key_file_free(psk->current->file);
    free(psk->current);
    free(psk);
}

static int shake_hands(struct handshake *handshake, unsigned role, struct stream *stream,
                       struct error *err)
{
    const struct psk *psk = handshake->psk;
    gnutls_session_t session;
    if (gnutls_init(&session, role | GNUTLS_NO_TICKETS) < 0)
        return FAIL_MEMORY(err);
    int rc = gnutls_priority_set_direct(session, PRIORITIES, NULL);
    if (rc >= 0)
        rc = gnutls_credentials_set(session, GNUTLS_CRD_PSK,
                                    role == GNUTLS_SERVER ? (void *)psk->server : psk->client);
    if (rc < 0) {
        gnutls_deinit(session);
        return FAIL(err, EIO, "cannot set up TLS: %s", gnutls_strerror(rc));
    }
    gnutls_session_set_ptr(session, handshake);
    rc = stream_start_tls(stream, session, err);
    gnutls_session_set_ptr(session, NULL); /* The session outlives `handshake`. */
    if (rc)
        return FAIL(err, rc, "TLS handshake failed (%s); both sides need the same key", err->text);
    if (gnutls_auth_get_type(session) != GNUTLS_CRD_PSK)
        return FAIL(err, EACCES, "the TLS peer did not use the key");
    return 0;
}

int psk_connect(const struct psk *psk, const struct psk_key *key, struct stream *stream,
                struct error *err)
{
    return shake_hands(&(struct handshake){.psk = psk, .key = key}, GNUTLS_CLIENT, stream, err);
}

int psk_accept(const struct psk *psk, struct stream *stream, struct id *fingerprint,
               struct error *err)
{
    struct handshake handshake = {.psk = psk};
    int rc = shake_hands(&handshake, GNUTLS_SERVER, stream, err);
    *fingerprint = handshake.fingerprint;
    /* Any other code comes from the socket, and says nothing about the key. */
    if (rc == ECONNABORTED && handshake.has_identity)
        return FAIL(err, EACCES, "refused the key of \"%s\": %s", handshake.identity,
                    handshake.is_known ? "wrong key" : "unknown identity");
    return rc;
}
