/* Takes a volume from its holder. The holder is asked, through a server, to flush and let go. By
 * force, one that does not answer is expelled from the servers, and this process starts on the
 * volume for a moment: its higher term deposes the holder whenever that wakes up. */

#include "volume/internal.h"

enum { POLL_MS = 50 };

/* Notes the holder's verdict in `*refusal`, and returns whether it has given one. */
static bool read_answers(json_object *reply, struct error *refusal)
{
    json_object *messages = json_field(reply, "messages", json_type_array);
    bool has_verdict = false;
    for (size_t i = 0; i < json_length(messages); i++) {
        json_object *message = json_object_array_get_idx(messages, i);
        if (*json_text(message, "error"))
            error_set(refusal, EBUSY, "%s", json_text(message, "error"));
        has_verdict |= refusal->code || json_field(message, "result", json_type_object);
    }
    return has_verdict;
}

/* A holder says at once that it has the request, and may then take long to flush. ETIMEDOUT means
 * that it has not answered, and ESTALE that it has gone. */
static int ask_to_let_go(struct census *census, struct volume *volume, struct peer *relay,
                         bool force, struct error *err)
{
    json_object *call = pool_request("call", &volume->id), *reply;
    json_put(call, "request",
             control_request_format(&(struct control_request){CONTROL_RELEASE, .force = force}));
    int rc = peer_call(relay, call, NULL, err);
    struct error refusal = {0};
    int64_t timeout_ms = census->target.timeout_ms,
            deadline = now_ms() + timeout_ms + EXT_CACHE_TRUST_MS;
    for (bool has_verdict = false; !rc && !has_verdict;) {
        if (now_ms() >= deadline)
            return FAIL(err, ETIMEDOUT, "it does not answer");
        if ((rc = census_check_stopping(census, err)) ||
            (rc = peer_call(relay, pool_request("await", NULL), &reply, err)))
            break;
        if (json_length(json_field(reply, "messages", json_type_array)))
            deadline = now_ms() + SLOW_REQUEST_TIMEOUTS * timeout_ms;
        has_verdict = read_answers(reply, &refusal);
        json_object_put(reply);
    }
    return !rc && refusal.code ? FAIL(err, refusal.code, "%s", refusal.text) : rc;
}

/* A standby may take over at once, so it is only this holder that must have gone. */
static bool is_held_by(struct census *census, struct volume *volume, const char *holder)
{
    EACH_PEER (peer, census)
        if (strcmp(sighting_of(census, volume, peer)->holder, holder) == 0)
            return true;
    return false;
}

static int await_departure(struct census *census, struct volume *volume, const char *holder,
                           struct error *err)
{
    for (int64_t deadline = now_ms() + census_patience_ms(census);; sleep_ms(POLL_MS)) {
        if (census_check_stopping(census, err) || census_refresh(census, volume, err))
            return err->code;
        if (!is_held_by(census, volume, holder))
            return 0;
        if (now_ms() >= deadline)
            return FAIL(err, ETIMEDOUT, "it has not let go");
    }
}

/* If a standby is quicker, that deposes the holder just as well. */
static int depose(struct census *census, struct volume *volume, const char *holder,
                  struct error *err)
{
    EACH_PEER (peer, census)
        if (*holder && strcmp(sighting_of(census, volume, peer)->holder, holder) == 0 &&
            peer_call(peer, pool_request("expel", &volume->id), NULL, err) && err->code != ENOTCONN)
            return err->code;
    struct channel channel = {.census = census, .volume = volume, .is_impatient = true};
    int rc = channel_ask(&channel, &(struct control_request){.command = CONTROL_STATUS}, NULL, err);
    channel_close(&channel);
    return rc;
}

static int release(struct census *census, struct volume *volume, bool force, struct error *err)
{
    log_sink note = census->observer.note;
    struct peer *relay = census_peer_with_holder(census, volume);
    char holder[EXT_NAME_SIZE] = "";
    if (!relay) {
        log_line(note, "volume %s is not attached", volume->name);
        /* A writer that has lost its claim could still come back to it. */
        return force && !volume->outline.is_closed ? depose(census, volume, holder, err) : 0;
    }
    memcpy(holder, sighting_of(census, volume, relay)->holder, sizeof holder);
    int rc = ask_to_let_go(census, volume, relay, force, err);
    bool has_agreed = !rc;
    if (!rc || rc == ESTALE || rc == ENOTCONN)
        rc = await_departure(census, volume, holder, err);
    if (rc == ECANCELED || rc == EPERM)
        return rc;
    if (!rc && (has_agreed || volume->outline.is_closed)) {
        log_line(note, "%s has let go of volume %s", holder, volume->name);
        return 0;
    }
    if (!force)
        return FAIL(err, rc ? rc : ETIMEDOUT, "%s: %s; --force takes the volume all the same",
                    holder, rc ? err->text : "it did not answer before its lease ended");
    if (census_refresh(census, volume, err) || depose(census, volume, holder, err))
        return err->code;
    log_line(note, "%s is deposed from volume %s; writes that it had not flushed may be lost",
             holder, volume->name);
    return 0;
}

int volume_release(struct census *census, const char *name, bool force, struct error *err)
{
    struct volume *volume;
    if (census_find(census, name, &volume, err) || volume_check_admin(volume, err))
        return error_nonzero(err->code);
    return release(census, volume, force, err) ? FAIL_WITHIN(err, "cannot release %s", name) : 0;
}
