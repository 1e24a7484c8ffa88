/* Opens a connection: finds the framing, offers the extension and starts TLS, all harmlessly. */
#ifndef JBOD_LINK_GREETING_H
#define JBOD_LINK_GREETING_H

#include "link/target.h"

struct greeting {
    enum framing framing;
    bool extension;     /* Extension messages follow. */
    struct psk_key key; /* The one that the server accepted, if the target has keys. */

    struct id local_socket; /* Its name, if the server is on this host and has one. */
};

/* On success the caller owns `stream`, whose deadline is one timeout from the start. With TLS it
 * reads the key file again, and tries each key in turn, since a server may not have the newest yet.
 */
int greet(const struct target *target, bool want_extension, const atomic_bool *cancel,
          struct stream *stream, struct greeting *greeting, struct error *err);
/* The same for a further connection of a link. It uses the link's key, which the server is known to
 * accept, whatever the file says by now. It goes to `local_socket`, unless that is none or cannot
 * be reached. */
int greet_again(const struct target *target, const struct psk_key *key,
                const struct id *local_socket, int64_t timeout_ms, const atomic_bool *cancel,
                struct stream *stream, struct greeting *greeting, struct error *err);
/* Adds the likely cause to a failure of the first exchanges. */
int greeting_failed(struct error *err);
/* Closes without giving a vendor server a reason to die of SIGPIPE. */
void hang_up(struct stream *stream, bool replies_outstanding);

#endif
