/* A link that speaks only classic commands: byte ranges become seeks and block transfers. */
#ifndef JBOD_LINK_CLASSIC_H
#define JBOD_LINK_CLASSIC_H

#include "link/known_signatures.h"
#include "link/link.h"

/* Detects the dialect. On success it owns `stream`, which came from malloc. */
int classic_link_open(const struct target *target, struct stream *stream, enum framing framing,
                      struct link **link, struct error *err);

/* These send one command, and fail with EIO if the server fails it. `block` is the payload of a
 * write, or receives the reply's; it may be NULL otherwise. */
int classic_link_op(struct link *link, uint32_t op, uint8_t *block, struct error *err);
int classic_link_command(struct link *link, enum command command, struct error *err);

/* Finds out by seeking, which moves the position and nothing else. */
int classic_link_is_mounted(struct link *link, bool *mounted, struct error *err);
int classic_link_sign_all(struct link *link, struct signature signatures[CLASSIC_BLOCKS],
                          struct error *err);
/* Later writes are noted in `known_signatures`. */
void classic_link_track_signatures(struct link *link, struct known_signatures *known_signatures);
/* The disk * 256 + block that the next transfer reaches, or -1 if unknown. */
int classic_link_position(struct link *link);
uint64_t classic_link_cost(struct link *link);

#endif
