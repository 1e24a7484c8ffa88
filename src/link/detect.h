/* Finds a classic server's field positions with SIGN_BLOCK, which changes nothing. */
#ifndef JBOD_LINK_DETECT_H
#define JBOD_LINK_DETECT_H

#include "transport/stream.h"
#include "wire/dialect.h"

/* dialect->framing must be known already. */
int detect_dialect(struct stream *stream, struct dialect *dialect, struct error *err);

#endif
