/* A link that speaks the extension. Its first connection holds the claim and carries heartbeats.
 * Requests travel on further connections, lanes. The threads that have requests send them and
 * read the replies themselves, the small ones in batches. */
#ifndef JBOD_LINK_EXTENSION_H
#define JBOD_LINK_EXTENSION_H

#include "link/lanes.h"

/* On success it owns `stream`, which came from malloc. Until it claims, the link can only read. */
int extension_link_open(const struct target *target, struct stream *stream, struct link **link,
                        struct error *err);
/* Becomes the JBOD's one holder and refreshes link->info. Fails with EBUSY if there is another. */
int extension_link_claim(struct link *link, const struct id *client, unsigned flags,
                         struct error *err);
/* Whether a claim failed because this process holds the JBOD already, at another address. */
bool extension_link_is_duplicate(const struct error *failure);
/* Has the server record the client, with that count, as its last writer. Needs EXT_REVISED. */
int extension_link_mark(struct link *link, uint64_t count, struct error *err);
/* Puts `header` before the JBOD's bytes, which ends the session. Needs EXT_REVISED. */
int extension_link_prepend(struct link *link, const void *header, size_t size, struct error *err);
/* Undoes that, likewise. ENOTSUP means that there is no header. */
int extension_link_strip(struct link *link, struct error *err);

/* For a link with no claim, and so no heartbeats: asks once, for link_space. It fails if the server
 * can no longer serve, and does nothing on a classic link. */
int extension_link_check(struct link *link, struct error *err);

/* A JBOD keeps one note for its clients, and gives its bytes no meaning. The note is zeros if it
 * was never written, is damaged, or dates from before the JBOD got its present identity. Writing
 * needs the claim, and is durable on return. Both fail with ENOTSUP if the server keeps no note,
 * and then send nothing. They take a classic link too. */
int extension_link_read_note(struct link *link, uint8_t note[EXT_NOTE_SIZE], struct error *err);
int extension_link_write_note(struct link *link, const uint8_t note[EXT_NOTE_SIZE],
                              struct error *err);

/* Sends a LAYER request under the claim. `*reply_size` is the room in `reply`, and becomes its
 * size. `dispensable` is as in struct block_schedule. Fails with ENOTSUP if the server has no
 * layers. */
int extension_link_call_layers(struct link *link, const void *request, size_t size, void *reply,
                               size_t *reply_size, const atomic_bool *dispensable,
                               struct error *err);
/* Sends a heartbeat at once, in place of link_watch. */
void extension_link_beat(struct link *link);

/* A volume's JBOD can grow under a link, so this asks for its size again. */
int extension_link_ask_size(struct link *link, uint64_t *size, struct error *err);

/* Closes the lanes that a claimed link does not need while it is idle. */
void extension_link_shed(struct link *link);
/* A classic link has none. Never waits for I/O. */
struct lanes_report extension_link_lanes(struct link *link);

#endif
