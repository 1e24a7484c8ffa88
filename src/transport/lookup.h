/* Name lookup with a time limit, which getaddrinfo lacks. Free the lists with freeaddrinfo. */
#ifndef JBOD_TRANSPORT_LOOKUP_H
#define JBOD_TRANSPORT_LOOKUP_H

#include "transport/address.h"

#include <netdb.h>
#include <stdatomic.h>

/* Never waits. Nonzero if the host is not a numeric address. */
int lookup_number(const struct address *address, struct addrinfo **list);
/* Gives up at `deadline`, or soon after `*cancel` (optional) is set. */
int lookup(const struct address *address, int64_t deadline, const atomic_bool *cancel,
           struct addrinfo **list, struct error *err);

#endif
