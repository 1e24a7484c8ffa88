/* One connection that speaks the extension, with one request on it at a time. */
#ifndef JBOD_LINK_LANE_H
#define JBOD_LINK_LANE_H

#include "transport/stream.h"
#include "wire/extension.h"

struct lane {
    struct stream *stream;
    uint64_t tag; /* Of the last request. */
    struct lane *next;
};

/* Fills in the tag. `payload` is used if the command has one. */
int lane_send(struct lane *lane, struct ext_request *request, const void *payload,
              struct error *err);
/* Expects `size` bytes. A failure leaves the lane unusable. If the server answers with an error,
 * this returns 0 and sets `*refusal` and `err`. */
int lane_receive(struct lane *lane, void *payload, size_t size, int *refusal, struct error *err);

#endif
