/* Reads a volume's members from its holder's status, once they have stopped changing. */

#include "volume/internal.h"

enum { POLL_MS = 50, RETURN_PATIENCE_MS = 3000 };
/* A holder shows a hold-up until its next try has succeeded, and that may be some seconds away. */
enum { HOLD_UP_PATIENCE_MS = 5000 };

static int read_place(struct channel *channel, json_object *row, struct place *place,
                      struct error *err)
{
    const char *role = json_text(row, "role"), *state = json_text(row, "state");
    const char *detail = json_text(row, "detail");
    *place = (struct place){.server = json_id(row, "server"),
                            .role = !*role                     ? PLACE_UNUSED
                                    : !strcmp(role, "witness") ? PLACE_WITNESS
                                                               : PLACE_COPY,
                            .is_active = strcmp(state, "active") == 0};
    if (address_parse(json_text(row, "address"), &place->address, err))
        return FAIL_WITHIN(err, "the holder's status");
    const struct outline_member *entry =
        *role ? outline_member_on(&channel->volume->outline, &place->server) : NULL;
    place->peer = entry ? census_peer_of(channel->census, channel->volume, entry)
                        : census_peer(channel->census, &place->server);
    place->is_replacing = entry && entry->is_replacing;
    if (!place->is_active)
        error_set(&place->trouble, EIO, "%s is %s%s%s", place->address.text, state,
                  *detail ? ": " : "", detail);
    return 0;
}

static int read_lineup(struct channel *channel, json_object *status, struct lineup *lineup,
                       struct error *err)
{
    json_object *rows = json_field(status, "members", json_type_array);
    if (*json_text(status, "deposed"))
        return FAIL(err, ESTALE, "%s", json_text(status, "deposed"));
    lineup->size = json_number(status, "size");
    lineup->copies = (uint32_t)min_u64(json_number(status, "copies"), MAX_VOLUME_COPIES);
    lineup->is_clean = strcmp(json_text(status, "state"), "clean") == 0;
    lineup->count = min_u64(json_length(rows), COUNT_OF(lineup->places));
    if (!lineup->copies || !lineup->count)
        return FAIL(err, EPROTO, "the holder's status is not a volume's");
    for (size_t i = 0; i < lineup->count; i++)
        if (read_place(channel, json_object_array_get_idx(rows, i), &lineup->places[i], err))
            return err->code;
    return 0;
}

/* The holder tries such a member again by itself, within moments. */
static bool awaits_return(struct channel *channel, struct lineup *lineup)
{
    EACH_PLACE (place, lineup)
        if (place->role != PLACE_UNUSED && !place->is_active && place->peer &&
            sighting_of(channel->census, channel->volume, place->peer)->has_member)
            return true;
    return false;
}

/* Sets `*is_running` while a resync is at work. Fails with EINPROGRESS while it is held up. */
static int look(struct channel *channel, struct lineup *lineup, bool *is_running,
                bool *is_recovering, struct error *err)
{
    const struct observer *observer = &channel->census->observer;
    json_object *status = NULL;
    int rc = 0;
    if (census_check_stopping(channel->census, err) ||
        channel_ask(channel, &(struct control_request){.command = CONTROL_STATUS}, &status, err) ||
        census_refresh(channel->census, channel->volume, err) ||
        read_lineup(channel, status, lineup, err))
        rc = error_nonzero(err->code);
    json_object *resync = json_field(status, "resync", json_type_object);
    *is_running = json_flag(resync, "running");
    *is_recovering = json_flag(status, "recovering");
    if (!rc && *json_text(resync, "held_up"))
        rc = FAIL(err, EINPROGRESS, "the resync is held up: %s", json_text(resync, "held_up"));
    if (!rc && *is_running && observer->progress)
        observer->progress("resyncing", channel->volume->name, json_number(resync, "done_bytes"),
                           json_number(resync, "total_bytes"));
    /* With nothing left to copy, only the voters remain to be changed, which needs a majority. */
    if (json_number(resync, "total_bytes") == json_number(resync, "done_bytes")) {
        lineup->is_changing = *is_running;
        *is_running = false;
    }
    json_object_put(status);
    return rc;
}

/* Time without progress. It adds up across resyncs, or a member that keeps dropping out would
 * renew our patience with each try. */
struct stall {
    int64_t looked_at, held_at, held_ms, idle_ms;
};

static void note_stall(struct stall *stall, bool is_running, bool is_held)
{
    int64_t now = now_ms(), passed = stall->looked_at ? now - stall->looked_at : 0;
    stall->looked_at = now;
    if (!is_running)
        stall->idle_ms += passed;
    if (is_held) {
        stall->held_ms += stall->held_at ? passed : 0;
        stall->held_at = now;
    } else if (now - stall->held_at >= HOLD_UP_PATIENCE_MS) { /* That hold-up is over. */
        stall->held_at = stall->held_ms = 0;
    }
}

int lineup_await(struct channel *channel, const struct peer *blank, struct lineup *lineup,
                 struct error *err)
{
    for (struct stall stall = {0};; sleep_ms(POLL_MS)) {
        bool is_running, is_recovering;
        lineup->is_changing = false;
        int rc = look(channel, lineup, &is_running, &is_recovering, err);
        bool is_held = rc == EINPROGRESS;
        note_stall(&stall, is_running, is_held);
        if (is_held && stall.held_ms < HOLD_UP_PATIENCE_MS)
            continue;
        if (rc)
            return err->code = is_held ? EIO : rc;
        bool is_unlabelled =
            blank && id_is_none(&sighting_of(channel->census, channel->volume, blank)->member);
        int64_t patience_ms = lineup->is_changing
                                  ? SLOW_REQUEST_TIMEOUTS * channel->census->target.timeout_ms
                              : is_unlabelled ? census_patience_ms(channel->census)
                              : is_recovering && awaits_return(channel, lineup) ? RETURN_PATIENCE_MS
                                                                                : 0;
        if (!is_running && stall.idle_ms >= patience_ms)
            return lineup->is_changing ? FAIL(err, EBUSY,
                                              "a change of its members does not end; see whether "
                                              "all its servers are up")
                                       : 0;
    }
}
