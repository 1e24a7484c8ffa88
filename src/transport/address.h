/* HOST[:PORT], with brackets round an IPv6 literal that has a port. */
#ifndef JBOD_TRANSPORT_ADDRESS_H
#define JBOD_TRANSPORT_ADDRESS_H

#include "util/error.h"

#include <stdbool.h>
#include <stdint.h>

#define DEFAULT_HOST "127.0.0.1"
enum { DEFAULT_PORT = 3333, ADDRESS_TEXT_SIZE = 272 };

struct address {
    char host[256];
    uint16_t port;
    char text[ADDRESS_TEXT_SIZE]; /* Always with the port. */
};

void address_set(struct address *address, const char *host, uint16_t port);
int address_parse(const char *text, struct address *address, struct error *err);

#endif
