#include "link/lane.h"

#include "link/greeting.h"

#include <inttypes.h>
#include <stdlib.h>

int lane_send(struct lane *lane, struct ext_request *request, const void *payload, bool more,
              struct error *err)
{
    uint8_t header[EXT_REQUEST_SIZE];
    request->tag = ++lane->tag;
    ext_request_encode(request, header);
    lane->unanswered++;
    size_t size = ext_request_has_payload(request) ? request->length : 0;
    return more ? stream_write_later(lane->stream, header, sizeof header, payload, size, err)
                : stream_write(lane->stream, header, sizeof header, payload, size, err);
}

int lane_receive(struct lane *lane, void *payload, size_t size, int *refusal, struct error *err)
{
    assert(lane->unanswered);
    uint8_t header[EXT_REPLY_SIZE];
    char message[EXT_MAX_MESSAGE];
    struct ext_reply reply;
    int rc = stream_read_eagerly(lane->stream, header, sizeof header, err);
    if (rc || (rc = ext_reply_decode(header, &reply, err)))
        return rc;
    if (reply.tag != lane->tag - --lane->unanswered)
        return FAIL(err, EPROTO, "it sent a reply that nobody asked for");
    if (!reply.error && reply.length != size)
        return FAIL(err, EPROTO, "a reply has length %" PRIu32 ", not %zu", reply.length, size);
    if ((rc = stream_read(lane->stream, reply.error ? message : payload, reply.length, err)))
        return rc;
    lane->was_slow = reply.was_slow;
    if (!lane->unanswered && stream_buffered(lane->stream))
        return FAIL(err, EPROTO, "it sent a reply that nobody asked for");
    *refusal = reply.error ? error_set(err, reply.error, "%.*s", (int)reply.length, message) : 0;
    return 0;
}

int lane_call(struct lane *lane, struct ext_request request, const void *payload, void *reply,
              size_t reply_size, int *refusal, struct error *err)
{
    assert(!lane->unanswered);
    int rc = lane_send(lane, &request, payload, false, err);
    return rc ? rc : lane_receive(lane, reply, reply_size, refusal, err);
}

void lane_close(struct lane *lane)
{
    hang_up(lane->stream, false);
    free(lane->stream);
}
