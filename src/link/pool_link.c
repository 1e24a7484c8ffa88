#include "link/pool_link.h"

#include "link/greeting.h"
#include "link/lane.h"

#include <stdlib.h>

struct pool_link {
    struct lane lane;
    struct address address;
    int64_t timeout_ms;
    struct error failure; /* Its code is 0 while the link is whole. */
};

static int exchange(struct pool_link *link, const char *text, json_object **reply, int *refusal,
                    struct error *err)
{
    struct ext_request request = {.command = EXT_POOL, .length = strlen(text)};
    size_t size = EXT_MAX_TRANSFER;
    char *bytes = malloc(size);
    int rc = bytes ? lane_send(&link->lane, &request, text, false, err) : FAIL_MEMORY(err);
    if (!rc)
        rc = lane_receive_up_to(&link->lane, bytes, &size, refusal, err);
    if (!rc && !*refusal && json_parse_object(bytes, size, reply, err))
        rc = FAIL(err, EPROTO, "its reply is not a JSON object");
    free(bytes);
    return rc;
}

/* The first request is empty, so that a server that knows no pools can refuse it properly. */
static int say_hello(struct pool_link *link, const struct greeting *greeting, json_object **hello,
                     struct error *err)
{
    int refusal = 0;
    if (greeting->extension && exchange(link, "", hello, &refusal, err))
        return error_nonzero(greeting_failed(err));
    if (!greeting->extension || refusal == ENOTSUP)
        return FAIL(err, EINVAL,
                    "it serves one JBOD, not a pool; start it with jbod_server --pool DIR");
    if (refusal)
        return refusal;
    struct id server = json_id(*hello, "server");
    if (json_number(*hello, "version") == POOL_PROTOCOL_VERSION && !id_is_none(&server))
        return 0;
    json_object_put(*hello);
    return FAIL(err, EPROTO, "its version of the pool's protocol is unknown to this release");
}

int pool_link_open(const struct target *target, const atomic_bool *cancel, struct pool_link **out,
                   json_object **hello, struct error *err)
{
    struct pool_link *link = malloc(sizeof *link);
    struct stream *stream = malloc(sizeof *stream);
    struct greeting greeting;
    int rc =
        link && stream ? greet(target, true, cancel, stream, &greeting, err) : FAIL_MEMORY(err);
    if (!rc) {
        explicit_bzero(&greeting.key, sizeof greeting.key);
        *link = (struct pool_link){.lane = {.stream = stream, .tag = random_token()},
                                   .address = target->address,
                                   .timeout_ms = target->timeout_ms};
        if ((rc = say_hello(link, &greeting, hello, err)))
            hang_up(stream, true);
    }
    if (!rc) {
        *out = link;
        return 0;
    }
    free(stream);
    free(link);
    return FAIL_WITHIN(err, "%s", target->address.text);
}

void pool_link_set_cancel(struct pool_link *link, const atomic_bool *cancel)
{
    link->lane.stream->cancel = cancel;
}

void pool_link_close(struct pool_link *link)
{
    if (link)
        lane_close(&link->lane);
    free(link);
}

json_object *pool_request(const char *operation, const struct id *volume)
{
    json_object *request = json_object_new_object();
    json_put_text(request, "op", operation);
    if (volume)
        json_put_id(request, "volume", volume);
    return request;
}

/* Other requests may wait for several syncs, or read many labels, on a disk that is busy. These do
 * not, so a server that dies while a standby asks about one volume holds it up for one timeout. */
static bool is_quick(json_object *request)
{
    enum { FEW_VOLUMES = 8 };
    const char *operation = json_text(request, "op");
    size_t ids = json_length(json_field(request, "volumes", json_type_array));
    if (strcmp(operation, "list") == 0)
        return *json_text(request, "name") || (ids && ids <= FEW_VOLUMES);
    return !strcmp(operation, "lock") || !strcmp(operation, "unlock");
}

static int conclude(struct pool_link *link, int rc, int refusal, struct error *err)
{
    if (rc && !link->failure.code)
        error_set(&link->failure, ENOTCONN, "%s: %s", link->address.text, err->text);
    if (rc)
        return FAIL(err, ENOTCONN, "%s", link->failure.text);
    return refusal ? FAIL_WITHIN(err, "%s", link->address.text) : 0;
}

static int call(struct pool_link *link, const char *text, int timeouts, json_object **reply,
                struct error *err)
{
    int refusal = 0;
    link->lane.stream->deadline = now_ms() + timeouts * link->timeout_ms;
    int rc = link->failure.code ? ENOTCONN : exchange(link, text, reply, &refusal, err);
    return conclude(link, rc, refusal, err);
}

int pool_link_call(struct pool_link *link, json_object *request, json_object **reply,
                   struct error *err)
{
    json_object *answer = NULL;
    const char *text =
        request ? json_object_to_json_string_ext(request, JSON_C_TO_STRING_PLAIN) : NULL;
    int timeouts = is_quick(request) ? 1 : SLOW_REQUEST_TIMEOUTS;
    int rc = text ? call(link, text, timeouts, &answer, err) : FAIL_MEMORY(err);
    json_object_put(request);
    if (reply)
        *reply = answer;
    else
        json_object_put(answer);
    return rc;
}

int pool_link_call_layers(struct pool_link *link, const void *request, size_t size, void *reply,
                          size_t *reply_size, bool is_quick, struct error *err)
{
    struct ext_request message = {.command = EXT_LAYER, .length = size};
    int refusal = 0;
    link->lane.stream->deadline =
        now_ms() + (is_quick ? 1 : SLOW_REQUEST_TIMEOUTS) * link->timeout_ms;
    int rc = link->failure.code ? ENOTCONN : lane_send(&link->lane, &message, request, false, err);
    if (!rc)
        rc = lane_receive_up_to(&link->lane, reply, reply_size, &refusal, err);
    return conclude(link, rc, refusal, err);
}
