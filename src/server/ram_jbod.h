/* A classic JBOD in the caller's memory, with no thread or socket. One thread at a time. */
#ifndef JBOD_SERVER_RAM_JBOD_H
#define JBOD_SERVER_RAM_JBOD_H

#include "server/rules.h"

/* All zeros is an unmounted JBOD that needs no write permission. */
struct ram_jbod {
    struct machine machine;
    uint64_t cost; /* Refused commands count too. */
    uint8_t bytes[CLASSIC_SIZE];
};

/* `block` is a transfer's, or NULL. Signing is left to the caller, which has the hash. */
enum refusal ram_jbod_execute(struct ram_jbod *jbod, const struct operation *operation,
                              uint8_t *block);

#endif
