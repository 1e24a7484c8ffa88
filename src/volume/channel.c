#include "volume/channel.h"

#include "volume/locks.h"
#include "volume/vacancy.h"

enum { POLL_MS = 100, QUIET_MS = 200, MAX_HOLDERS = 5 };
enum { RETAIN_SIZE = 24 * MIB }; /* With its own buffers, an import stays under 64 MiB. */

bool volume_awaits_holder(struct census *census, struct volume *volume)
{
    EACH_PEER (peer, census) {
        const struct sighting *sighting = sighting_of(census, volume, peer);
        if (peer->link && sighting->has_member && !volume->outline.is_closed &&
            sighting->silent_ms < peer->lease_ms)
            return true;
    }
    return false;
}

/* A holder that has died silently keeps its claim until the lease ends. One that is alive shows it
 * within a second, by a heartbeat. */
int volume_await_vacancy(struct census *census, struct volume *volume, struct error *err)
{
    int64_t began_at = now_ms();
    for (;; sleep_ms(POLL_MS)) {
        int64_t waited_ms = now_ms() - began_at;
        if (census_check_stopping(census, err) || census_refresh(census, volume, err))
            return err->code;
        const struct peer *informant = census_peer_with_holder(census, volume);
        const struct sighting *sighting = informant ? sighting_of(census, volume, informant) : NULL;
        if (sighting && sighting->silent_ms < waited_ms)
            return FAIL(err, EBUSY, "it is attached by %s; detach it there first",
                        sighting->holder);
        if (!sighting && !volume_awaits_holder(census, volume))
            return 0;
        if (waited_ms >= census_patience_ms(census))
            return FAIL(err, EBUSY, "some client keeps trying to attach it; stop that first");
    }
}

static int hold_volume(struct channel *channel, struct error *err)
{
    channel->options = (struct stack_options){.target = channel->census->target,
                                              .degraded = channel->degraded,
                                              .is_filling = channel->is_filling,
                                              .retain_size = RETAIN_SIZE,
                                              .reconnect_ms = channel->census->target.timeout_ms};
    int rc = volume_open(channel->census, channel->volume, &channel->options, &channel->stack, err);
    if (rc)
        return rc;
    if ((rc = mailbox_open(&(struct control_subject){.stack = channel->stack}, &channel->mailbox,
                           err)) ||
        (rc = stack_start(channel->stack, err)))
        channel_close(channel);
    return rc;
}

static int check_exists(const struct channel *channel, struct error *err)
{
    if (channel->is_filling ? !channel->volume->is_deleted : volume_exists(channel->volume))
        return 0;
    return FAIL(err, ENOENT, "it has been deleted, or its servers no longer answer");
}

int channel_hold(struct channel *channel, struct error *err)
{
    assert(!channel->stack);
    channel->relay = NULL;
    if (volume_await_vacancy(channel->census, channel->volume, err) || check_exists(channel, err))
        return err->code;
    return hold_volume(channel, err);
}

static bool has_a_lock(struct census *census)
{
    EACH_PEER (peer, census)
        if (peer->is_locked)
            return true;
    return false;
}

/* Two commands that claimed at once would split the members, and the winner would drop the loser's.
 * The name's lock prevents that, if the key may take it. */
static int hold_in_turn(struct channel *channel, struct error *err)
{
    struct census *census = channel->census;
    struct volume *volume = channel->volume;
    if (volume->right < RIGHT_ADMIN || has_a_lock(census))
        return hold_volume(channel, err);
    int rc = catalog_try_to_lock(census, volume->name, err);
    if (!rc)
        rc = census_refresh(census, volume, err);
    if (!rc && !vacancy_is_blocked(census, volume) && census_peer_with_holder(census, volume))
        rc = FAIL(err, EBUSY, "another client has just attached it");
    if (!rc)
        rc = hold_volume(channel, err);
    catalog_unlock(census);
    return rc;
}

static int connect_to_volume(struct channel *channel, struct error *err)
{
    struct census *census = channel->census;
    struct volume *volume = channel->volume;
    bool has_told = false;
    int64_t began_at = now_ms();
    for (int64_t deadline = now_ms() + census_patience_ms(census);; sleep_ms(POLL_MS)) {
        if (census_check_stopping(census, err) || census_refresh(census, volume, err))
            return err->code;
        if (check_exists(channel, err))
            return err->code;
        bool is_blocked = vacancy_is_blocked(census, volume);
        if (!is_blocked && (channel->relay = census_peer_with_holder(census, volume)))
            return 0;
        int rc = !channel->is_impatient && !is_blocked && volume_awaits_holder(census, volume)
                     ? FAIL(err, EBUSY, "some client keeps trying to attach it")
                     : hold_in_turn(channel, err);
        if (rc != EBUSY || now_ms() >= deadline)
            return rc;
        bool is_long = now_ms() - began_at >= QUIET_MS;
        if (is_long && !has_told)
            log_line(census->observer.note, "%s: waiting for its last holder's lease to end",
                     volume->name);
        has_told |= is_long;
    }
}

/* Passes on progress or a finding, and releases the message. Returns whether to go on. */
static bool show_message(void *context, json_object *message)
{
    const struct channel *channel = context;
    const struct observer *observer = &channel->census->observer;
    if (*json_text(message, "finding"))
        log_line(observer->note, "%s: %s", channel->volume->name, json_text(message, "finding"));
    if (observer->progress && json_number(message, "total_bytes"))
        observer->progress("scrubbing", channel->volume->name, json_number(message, "done_bytes"),
                           json_number(message, "total_bytes"));
    json_object_put(message);
    return !observer->stopping || !*observer->stopping;
}

static bool is_last(json_object *message)
{
    return *json_text(message, "error") || json_field(message, "result", json_type_object);
}

/* Gives the holder's last message. Closing the census cancels a call that is left under way. */
static int relay(struct channel *channel, const struct control_request *request, json_object **last,
                 struct error *err)
{
    json_object *call = pool_request("call", &channel->volume->id), *reply;
    json_put(call, "request", control_request_format(request));
    int rc = peer_call(channel->relay, call, NULL, err);
    while (!rc && !*last && !(rc = census_check_stopping(channel->census, err)) &&
           !(rc = peer_call(channel->relay, pool_request("await", NULL), &reply, err))) {
        json_object *messages = json_field(reply, "messages", json_type_array);
        for (size_t i = 0; !*last && i < json_length(messages); i++) {
            json_object *message = json_object_get(json_object_array_get_idx(messages, i));
            if (is_last(message))
                *last = message;
            else
                show_message(channel, message);
        }
        json_object_put(reply);
    }
    return rc;
}

static int deliver(struct channel *channel, const struct control_request *request,
                   json_object **last, struct error *err)
{
    static const atomic_bool NEVER = false;
    for (int holders = 1;; holders++) {
        channel->was_repeated = holders > 1;
        if (!channel->stack && !channel->relay && connect_to_volume(channel, err))
            return err->code;
        if (channel->stack)
            break;
        int rc = relay(channel, request, last, err);
        if ((rc != ESTALE && rc != ENOTCONN) || holders == MAX_HOLDERS)
            return rc;
        channel->relay = NULL;
    }
    const atomic_bool *stopping = channel->census->observer.stopping;
    *last = control_execute(
        &(struct control_subject){.stack = channel->stack}, request,
        &(struct control_caller){show_message, channel, stopping ? stopping : &NEVER});
    return 0;
}

int channel_ask(struct channel *channel, const struct control_request *request,
                json_object **result, struct error *err)
{
    json_object *last = NULL;
    int rc = deliver(channel, request, &last, err);
    if (!rc && *json_text(last, "error") && !(rc = census_check_stopping(channel->census, err)))
        rc = FAIL(err, EIO, "%s", json_text(last, "error"));
    if (!rc && !json_field(last, "result", json_type_object))
        rc = FAIL_MEMORY(err);
    if (result)
        *result = rc ? NULL : json_object_get(json_field(last, "result", json_type_object));
    json_object_put(last);
    return rc;
}

void channel_close(struct channel *channel)
{
    mailbox_stop(channel->mailbox);
    if (channel->stack)
        stack_finish(channel->stack);
    stack_close(channel->stack);
    mailbox_close(channel->mailbox);
    channel->stack = NULL;
    channel->mailbox = NULL;
    channel->relay = NULL;
}
