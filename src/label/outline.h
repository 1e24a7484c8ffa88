/* What a listing says of a volume: the part of its label that an operator cares about, as JSON.
 *
 * A pool server reads it without any claim, so it may be out of date. It serves to find members and
 * to report on them. Only an assembly, which reads the labels itself, decides what is served. */
#ifndef JBOD_LABEL_OUTLINE_H
#define JBOD_LABEL_OUTLINE_H

#include "label/label.h"
#include "util/json.h"

struct outline_member {
    struct id member, server;
    enum copy_state state;
    bool votes;
    bool is_replacing;    /* Another member leaves once this one has caught up. */
    uint64_t seen_events; /* Its own label has at least this count, unless it was restored. */
    char address[LABEL_ADDRESS_SIZE];
};

struct outline {
    uint64_t term, events, size;
    uint32_t copies;
    bool needs_majority, is_closed, is_restarting, is_unfinished, is_rolling_back;
    struct id manifest;
    size_t count; /* 0 if there is no outline. */
    struct outline_member members[MAX_COPIES];
};

void outline_of_label(const struct label *label, struct outline *outline);
json_object *outline_format(const struct outline *outline);
/* Leaves the outline empty unless `object` is a sound one. */
void outline_parse(json_object *object, struct outline *outline);
/* Whether `outline` comes from a later label than `other`, which may be empty. */
bool outline_is_newer(const struct outline *outline, const struct outline *other);

/* Gives the member on that server, or NULL. */
const struct outline_member *outline_member_on(const struct outline *outline,
                                               const struct id *server);

#endif
