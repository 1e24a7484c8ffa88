/* The classic packet that asks for the extension or TLS, and its answer. See docs/protocol.md. */
#ifndef JBOD_WIRE_OFFER_H
#define JBOD_WIRE_OFFER_H

#include "util/id.h"
#include "wire/dialect.h"

/* Command 63 wherever a dialect keeps its command field, so every vendor server refuses it. */
#define OFFER_OP UINT32_MAX

enum { EXTENSION_VERSION = 1 };

struct offer {
    unsigned oldest_version, newest_version;
    bool extension; /* Otherwise classic packets follow. */
    bool tls;
    uint16_t port;         /* The client's own, if it asks for the local socket. Otherwise 0. */
    uint16_t dialled_port; /* Where it then has connected to, or 0 if it does not say. */
};

struct answer {
    unsigned version; /* 0 refuses the offer. */
    char reason[200];
    struct id local_socket; /* Its name, or none. */
};

void offer_encode(const struct offer *offer, uint8_t block[CLASSIC_BLOCK_SIZE]);
bool offer_decode(const uint8_t block[CLASSIC_BLOCK_SIZE], struct offer *offer);
void answer_encode(const struct answer *answer, uint8_t block[CLASSIC_BLOCK_SIZE]);
bool answer_decode(const uint8_t block[CLASSIC_BLOCK_SIZE], struct answer *answer);

#endif
