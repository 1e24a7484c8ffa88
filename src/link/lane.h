/* One connection that speaks the extension. Replies come in the order of the requests. */
#ifndef JBOD_LINK_LANE_H
#define JBOD_LINK_LANE_H

#include "transport/stream.h"
#include "wire/pool.h"

struct lane {
    struct stream *stream;
    uint64_t tag; /* Of the last request. */
    unsigned unanswered;
    bool was_slow;     /* As the last reply said. */
    bool is_abandoned; /* A hurried read has given up on its reply, so it cannot be used again. */
    struct lane *next;
};

/* Fills in the tag. `payload` is used if the command has one. With `more`, the request may wait
 * for the next. */
int lane_send(struct lane *lane, struct ext_request *request, const void *payload, bool more,
              struct error *err);
/* Expects `size` bytes. A failure leaves the lane unusable. If the server answers with an error,
 * this returns 0 and sets `*refusal` and `err`. */
int lane_receive(struct lane *lane, void *payload, size_t size, int *refusal, struct error *err);
/* Both of those, for a lane with nothing unanswered. */
int lane_call(struct lane *lane, struct ext_request request, const void *payload, void *reply,
              size_t reply_size, int *refusal, struct error *err);
/* Like lane_receive, for a reply of up to `*size` bytes. Sets `*size` to what came. */
int lane_receive_up_to(struct lane *lane, void *payload, size_t *size, int *refusal,
                       struct error *err);

/* Chooses a volume's JBOD on a pool server. A refusal counts as a failure. */
int lane_open_volume(struct lane *lane, const struct id *volume, struct ext_opened *opened,
                     struct error *err);

/* Hangs up, and frees the stream. */
void lane_close(struct lane *lane);

#endif
