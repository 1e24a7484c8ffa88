/* Opens a connection: finds the framing, offers the extension and starts TLS, all harmlessly. */
#ifndef JBOD_LINK_GREETING_H
#define JBOD_LINK_GREETING_H

#include "link/target.h"

struct greeting {
    enum framing framing;
    bool extension; /* Extension messages follow. */
};

/* On success the caller owns `stream`, whose deadline is one timeout from the start. */
int greet(const struct target *target, bool want_extension, const atomic_bool *cancel,
          struct stream *stream, struct greeting *greeting, struct error *err);
/* Adds the likely cause to a failure of the first exchanges. */
int greeting_failed(struct error *err);
/* Closes without giving a vendor server a reason to die of SIGPIPE. */
void hang_up(struct stream *stream, bool replies_outstanding);

#endif
