/* TLS 1.3 with pre-shared keys, from a file of USER:HEXKEY lines as psktool writes them. */
#ifndef JBOD_TRANSPORT_PSK_H
#define JBOD_TRANSPORT_PSK_H

#include "transport/stream.h"
#include "util/log.h"

struct psk;

/* A server accepts every key in the file; a client presents the first. */
int psk_load(const char *path, struct psk **psk, struct error *err);
int psk_parse(const char *text, size_t size, struct psk **psk, struct error *err);
/* Logs each line that is ignored because an earlier one names its user. `psk` may be NULL. */
void psk_warn(const struct psk *psk, log_sink log);
void psk_free(struct psk *psk);

/* `role` is GNUTLS_CLIENT or GNUTLS_SERVER. `psk` must outlive the stream. */
int psk_handshake(const struct psk *psk, unsigned role, struct stream *stream, struct error *err);

#endif
