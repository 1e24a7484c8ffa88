/* TLS 1.3 with pre-shared keys, from a file of USER:HEXKEY lines as psktool writes them.
 *
 * The keys can change while the program runs, so any thread may call these at any time, and a key
 * is handed out only as a copy. */
#ifndef JBOD_TRANSPORT_PSK_H
#define JBOD_TRANSPORT_PSK_H

#include "transport/stream.h"
#include "util/id.h"
#include "util/log.h"

enum { PSK_USER_SIZE = 128, PSK_MAX_SECRET = 512 };

struct psk;

struct psk_key {
    char user[PSK_USER_SIZE];
    size_t size;
    uint8_t secret[PSK_MAX_SECRET];
};

int psk_load(const char *path, struct psk **psk, struct error *err);
int psk_parse(const char *text, size_t size, struct psk **psk, struct error *err);
/* Reads the file again. After a failure the old keys stay in force. ESPIPE means that they came
 * from something that can be read only once. */
int psk_reload(const struct psk *psk, struct error *err);
/* Logs each line that is ignored because an earlier one names its user. `psk` may be NULL. */
void psk_warn(const struct psk *psk, log_sink log);
void psk_free(struct psk *psk);

/* Copies a key, counting from 0 in the order of the file. Returns false after the last. */
bool psk_key_at(const struct psk *psk, size_t index, struct psk_key *key);
/* Whether the key with that fingerprint is in force. */
bool psk_has(const struct psk *psk, const struct id *fingerprint);

/* The same, and copies that key's identity. */
bool psk_identify(const struct psk *psk, const struct id *fingerprint, char user[PSK_USER_SIZE]);

/* The client's and the server's side of a handshake. `psk` must outlive the stream. The server
 * accepts any of its keys, and gives the fingerprint of the one that was used. */
int psk_connect(const struct psk *psk, const struct psk_key *key, struct stream *stream,
                struct error *err);
int psk_accept(const struct psk *psk, struct stream *stream, struct id *fingerprint,
               struct error *err);

#endif
