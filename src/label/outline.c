#include "label/outline.h"

#include "util/numbers.h"

static const char *const STATE_NAMES[] = {[COPY_IN_SYNC] = "in sync",
                                          [COPY_STALE] = "stale",
                                          [COPY_EMPTY] = "empty",
                                          [COPY_WITNESS] = "witness"};

void outline_of_label(const struct label *label, struct outline *outline)
{
    *outline = (struct outline){.term = label->term,
                                .events = label->events,
                                .size = label->data_size,
                                .copies = label->shape.copies,
                                .needs_majority = label->needs_majority,
                                .is_closed = label->is_closed,
                                .is_restarting = label->is_restarting,
                                .is_unfinished = label->is_unfinished,
                                .is_rolling_back = label->is_rolling_back,
                                .manifest = label->manifest,
                                .count = label->roster_size};
    for (size_t i = 0; i < outline->count; i++) {
        const struct roster_entry *entry = &label->roster[i];
        outline->members[i] = (struct outline_member){entry->member,
                                                      entry->server,
                                                      entry->state,
                                                      entry->votes,
                                                      !id_is_none(&entry->replaces),
                                                      entry->seen_events,
                                                      ""};
        memcpy(outline->members[i].address, entry->address, LABEL_ADDRESS_SIZE);
    }
}

json_object *outline_format(const struct outline *outline)
{
    json_object *object = json_object_new_object();
    json_put_number(object, "term", outline->term);
    json_put_number(object, "events", outline->events);
    json_put_number(object, "size", outline->size);
    json_put_number(object, "copies", outline->copies);
    json_put_flag(object, "majority", outline->needs_majority);
    json_put_flag(object, "closed", outline->is_closed);
    json_put_flag(object, "restarting", outline->is_restarting);
    json_put_flag(object, "unfinished", outline->is_unfinished);
    json_put_flag(object, "rolling_back", outline->is_rolling_back);
    json_put_id(object, "manifest", &outline->manifest);
    json_object *members = json_put(object, "members", json_object_new_array());
    for (size_t i = 0; i < outline->count; i++) {
        const struct outline_member *member = &outline->members[i];
        json_object *row = json_append(members, json_object_new_object());
        json_put_id(row, "member", &member->member);
        json_put_id(row, "server", &member->server);
        json_put_text(row, "address", member->address);
        json_put_text(row, "state", STATE_NAMES[member->state]);
        json_put_flag(row, "votes", member->votes);
        json_put_number(row, "seen", member->seen_events);
        if (member->is_replacing)
            json_put_flag(row, "replacing", true);
    }
    return object;
}

static bool parse_member(json_object *row, struct outline_member *member)
{
    uint8_t padded[LABEL_ADDRESS_SIZE], *end = padded;
    const uint8_t *start = padded;
    *member = (struct outline_member){.member = json_id(row, "member"),
                                      .server = json_id(row, "server"),
                                      .votes = json_flag(row, "votes"),
                                      .is_replacing = json_flag(row, "replacing"),
                                      .seen_events = json_number(row, "seen")};
    put_text(&end, sizeof padded, json_text(row, "address"));
    get_text(&start, sizeof padded, member->address); /* That makes it printable. */
    for (member->state = COPY_IN_SYNC; member->state <= COPY_WITNESS; member->state++)
        if (strcmp(json_text(row, "state"), STATE_NAMES[member->state]) == 0)
            return !id_is_none(&member->member);
    return false;
}

void outline_parse(json_object *object, struct outline *outline)
{
    json_object *members = json_field(object, "members", json_type_array);
    size_t count = json_length(members);
    *outline =
        (struct outline){.term = json_number(object, "term"),
                         .events = json_number(object, "events"),
                         .size = json_number(object, "size"),
                         .copies = (uint32_t)min_u64(json_number(object, "copies"), MAX_COPIES),
                         .needs_majority = json_flag(object, "majority"),
                         .is_closed = json_flag(object, "closed"),
                         .is_restarting = json_flag(object, "restarting"),
                         .is_unfinished = json_flag(object, "unfinished"),
                         .is_rolling_back = json_flag(object, "rolling_back"),
                         .manifest = json_id(object, "manifest")};
    bool is_sound = count <= MAX_COPIES && outline->copies && outline->size <= INT64_MAX;
    for (size_t i = 0; is_sound && i < count; i++)
        is_sound = parse_member(json_object_array_get_idx(members, i), &outline->members[i]);
    outline->count = is_sound ? count : 0;
}

bool outline_is_newer(const struct outline *outline, const struct outline *other)
{
    if (!outline->count || !other->count)
        return outline->count;
    return outline->term != other->term ? outline->term > other->term
                                        : outline->events > other->events;
}

const struct outline_member *outline_member_on(const struct outline *outline,
                                               const struct id *server)
{
    for (size_t i = 0; i < outline->count; i++)
        if (id_equal(&outline->members[i].server, server))
            return &outline->members[i];
    return NULL;
}
