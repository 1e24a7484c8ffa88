#include "link/pool_link.h"

#include "link/greeting.h"
#include "link/lane.h"

#include "util/thread.h"
#include <stdlib.h>

struct pool_link {
    struct lane lane;
    struct address address;
    int64_t timeout_ms;
    struct error failure;    /* Its code is 0 while the link is whole. */
    pthread_mutex_t talking; /* Keeps a heartbeat out of the user's requests. */
    struct routine heart;
    int64_t beat_ms, beat_at;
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

static int64_t beat(void *link);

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
        pthread_mutex_init(&link->talking, NULL);
        routine_init(&link->heart, beat, link);
        *out = link;
        return 0;
    }
    free(stream);
    free(link);
    return FAIL_WITHIN(err, "%s", target->address.text);
}

void pool_link_set_cancel(struct pool_link *link, const atomic_bool *cancel)
{
    pthread_mutex_lock(&link->talking);
    link->lane.stream->cancel = cancel;
    pthread_mutex_unlock(&link->talking);
}

void pool_link_close(struct pool_link *link)
{
    if (!link)
        return;
    routine_stop(&link->heart);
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

static int64_t beat(void *context)
{
    struct pool_link *link = context;
    struct stream *stream = link->lane.stream;
    struct error ignored; /* The link remembers it for the user's next request. */
    json_object *reply = NULL;
    if (now_ms() < link->beat_at)
        return link->beat_ms;
    pthread_mutex_lock(&link->talking);
    const atomic_bool *cancel = stream->cancel;
    stream->cancel = &link->heart.stopping;
    call(link, "{\"op\":\"stay\"}", 1, &reply, &ignored);
    stream->cancel = cancel;
    pthread_mutex_unlock(&link->talking);
    json_object_put(reply);
    return link->beat_ms;
}

int pool_link_start_heartbeats(struct pool_link *link, int64_t lease_ms, struct error *err)
{
    if (link->heart.running)
        return 0;
    link->beat_ms = lease_ms / 4 + 1;
    link->beat_at = now_ms() + link->beat_ms;
    return routine_start(&link->heart, err);
}

int pool_link_call(struct pool_link *link, json_object *request, json_object **reply,
                   struct error *err)
{
    json_object *answer = NULL;
    const char *text =
        request ? json_object_to_json_string_ext(request, JSON_C_TO_STRING_PLAIN) : NULL;
    int timeouts = is_quick(request) ? 1 : SLOW_REQUEST_TIMEOUTS;
    pthread_mutex_lock(&link->talking);
    int rc = text ? call(link, text, timeouts, &answer, err) : FAIL_MEMORY(err);
    pthread_mutex_unlock(&link->talking);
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
    pthread_mutex_lock(&link->talking);
    link->lane.stream->deadline =
        now_ms() + (is_quick ? 1 : SLOW_REQUEST_TIMEOUTS) * link->timeout_ms;
    int rc = link->failure.code ? ENOTCONN : lane_send(&link->lane, &message, request, false, err);
    if (!rc)
        rc = lane_receive_up_to(&link->lane, reply, reply_size, &refusal, err);
    rc = conclude(link, rc, refusal, err);
    pthread_mutex_unlock(&link->talking);
    return rc;
}
