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
    if (more && request->command == EXT_WRITE)
        stream_note_write_batch(lane->stream);
    size_t size = ext_request_has_payload(request) ? request->length : 0;
    return more ? stream_write_later(lane->stream, header, sizeof header, payload, size, err)
                : stream_write(lane->stream, header, sizeof header, payload, size, err);
}

/* `*size` is the most bytes to accept, and becomes how many came. */
static int receive(struct lane *lane, void *payload, size_t least, size_t *size, int *refusal,
                   struct error *err)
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
    if (!reply.error && (reply.length < least || reply.length > *size))
        return FAIL(err, EPROTO, "a reply has length %" PRIu32 ", not %zu", reply.length, *size);
    *size = reply.length;
    if ((rc = stream_read(lane->stream, reply.error ? message : payload, reply.length, err)))
        return rc;
    lane->was_slow = reply.was_slow;
    if (!lane->unanswered && stream_buffered(lane->stream))
        return FAIL(err, EPROTO, "it sent a reply that nobody asked for");
    *refusal = reply.error ? error_set(err, reply.error, "%.*s", (int)reply.length, message) : 0;
    return 0;
}

int lane_receive(struct lane *lane, void *payload, size_t size, int *refusal, struct error *err)
{
    return receive(lane, payload, size, &size, refusal, err);
}

int lane_receive_up_to(struct lane *lane, void *payload, size_t *size, int *refusal,
                       struct error *err)
{
    return receive(lane, payload, 0, size, refusal, err);
}

int lane_call(struct lane *lane, struct ext_request request, const void *payload, void *reply,
              size_t reply_size, int *refusal, struct error *err)
{
    assert(!lane->unanswered);
    int rc = lane_send(lane, &request, payload, false, err);
    return rc ? rc : lane_receive(lane, reply, reply_size, refusal, err);
}

int lane_open_volume(struct lane *lane, const struct id *volume, struct ext_opened *opened,
                     struct error *err)
{
    uint8_t reply[EXT_OPENED_SIZE];
    int refusal = 0;
    int rc = lane_call(lane, ext_open_request(volume), NULL, reply, sizeof reply, &refusal, err);
    if (refusal == ENOTSUP)
        return FAIL(err, ESTALE, "it is not a pool server");
    if (!rc && !refusal)
        *opened = ext_opened_decode(reply);
    return rc ? rc : refusal;
}

void lane_close(struct lane *lane)
{
    hang_up(lane->stream, false);
    free(lane->stream);
}
