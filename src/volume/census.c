/* Asks the servers about volumes, and merges their answers. One round of asking has these steps:
 *
 *     list      every server gives its rows, all or those of one name
 *     follow    a server that gave no row for a volume is asked by id: it may have a tombstone, or
 *               another name for it
 *     widen     servers that only the labels name are greeted, and asked by id in their turn */

#include "volume/census.h"

#include <stdio.h>
#include <stdlib.h>

enum { IDS_PER_REQUEST = 256, MAX_PAGES = 256 };

struct id roster_digest(const struct outline *outline)
{
    struct id parts[1 + 3 * MAX_COPIES] = {id_derive(&outline->size, sizeof outline->size)};
    for (size_t i = 0; i < outline->count; i++) {
        const struct outline_member *member = &outline->members[i];
        parts[1 + 3 * i] = member->member;
        parts[2 + 3 * i] = member->server;
        parts[3 + 3 * i] = id_derive(member->address, strlen(member->address));
    }
    return id_derive(parts, sizeof parts);
}

/* Forgets what earlier rounds have said about the volume. */
static void enter_round(const struct census *census, struct volume *volume)
{
    if (volume->round == census->round)
        return;
    volume->round = census->round;
    volume->revision = REVISION_DRAFT;
    volume->right = RIGHT_ADMIN;
    volume->outline.count = 0;
    memset(volume->sightings, 0, census->peer_count * sizeof *volume->sightings);
}

/* Adds it if it is new. Gives NULL without memory. */
static struct volume *volume_with_id(struct census *census, const struct id *id)
{
    size_t low = 0, high = census->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        int order = memcmp(&census->volumes[middle]->id, id, sizeof *id);
        if (!order)
            return census->volumes[middle];
        *(order < 0 ? &low : &high) = middle + (order < 0);
    }
    if (census->count == census->capacity) {
        size_t capacity = 2 * census->capacity + 8;
        struct volume **larger = realloc(census->volumes, capacity * sizeof(struct volume *));
        if (!larger)
            return NULL;
        census->volumes = larger;
        census->capacity = capacity;
    }
    struct volume *volume = calloc(1, sizeof *volume);
    if (!volume)
        return NULL;
    volume->id = *id;
    memmove(census->volumes + low + 1, census->volumes + low,
            (census->count++ - low) * sizeof(struct volume *));
    return census->volumes[low] = volume;
}

static void take_member(struct sighting *sighting, json_object *member)
{
    uint8_t padded[EXT_NAME_SIZE], *end = padded;
    const uint8_t *start = padded;
    sighting->has_member = member;
    sighting->member = json_id(member, "id");
    sighting->term = json_number(member, "term");
    sighting->events = json_number(member, "events");
    sighting->size = json_number(member, "size");
    sighting->used = min_u64(json_number(member, "used"), INT64_MAX);
    sighting->silent_ms = (int64_t)min_u64(json_number(member, "silent_ms"), INT32_MAX);
    put_text(&end, sizeof padded, json_text(member, "holder"));
    get_text(&start, sizeof padded, sighting->holder); /* That makes it printable. */
}

static void take_partners(struct sighting *sighting, const struct outline *outline)
{
    size_t count = 0;
    bool is_among_them = false;
    for (size_t i = 0; i < outline->count && count < COUNT_OF(sighting->partners); i++) {
        if (outline->needs_majority || outline->members[i].state != COPY_IN_SYNC)
            continue;
        sighting->partners[count++] = outline->members[i].member;
        is_among_them |= id_equal(&outline->members[i].member, &sighting->member);
    }
    if (!is_among_them)
        memset(sighting->partners, 0, sizeof sighting->partners);
}

static int take_row(struct census *census, const struct peer *peer, json_object *row,
                    struct error *err)
{
    const char *name = json_text(row, "name");
    struct id id = json_id(row, "volume");
    if (id_is_none(&id) || volume_name_check(name, err))
        return FAIL(err, EPROTO, "%s lists a volume with no proper id or name", peer->address.text);
    struct volume *volume = volume_with_id(census, &id);
    if (!volume)
        return FAIL_MEMORY(err);
    enter_round(census, volume);

    struct outline outline;
    struct sighting *sighting = sighting_of(census, volume, peer);
    outline_parse(json_field(row, "outline", json_type_object), &outline);
    *sighting = (struct sighting){.is_known = true,
                                  .name_digest = id_derive(name, strlen(name)),
                                  .roster_digest = roster_digest(&outline),
                                  .revision = min_u64(json_number(row, "revision"), INT64_MAX - 1)};
    take_member(sighting, json_field(row, "member", json_type_object));
    take_partners(sighting, &outline);

    /* Two renames that were each cut short can leave one revision with two names. */
    if (sighting->revision != volume->revision ? sighting->revision > volume->revision
                                               : strcmp(name, volume->name) > 0) {
        snprintf(volume->name, sizeof volume->name, "%s", name);
        volume->revision = sighting->revision;
    }
    if (outline_is_newer(&outline, &volume->outline))
        volume->outline = outline;
    enum right right = right_parse(json_text(row, "right"));
    volume->right = right < volume->right ? right : volume->right;
    return 0;
}

static int take_page(struct census *census, const struct peer *peer, json_object *page,
                     struct error *err)
{
    json_object *rows = json_field(page, "volumes", json_type_array);
    json_object *deleted = json_field(page, "deleted", json_type_array);
    for (size_t i = 0; i < json_length(rows); i++)
        if (take_row(census, peer, json_object_array_get_idx(rows, i), err))
            return err->code;
    for (size_t i = 0; i < json_length(deleted); i++) {
        const char *text = json_object_get_string(json_object_array_get_idx(deleted, i));
        struct id id;
        struct volume *volume = text && id_parse(text, &id) ? volume_with_id(census, &id) : NULL;
        if (!volume)
            return FAIL(err, EPROTO, "cannot take in a tombstone from %s", peer->address.text);
        volume->is_deleted = true;
    }
    return 0;
}

/* One step, for all peers at once. Their pages are merged afterwards, by one thread. */
struct inquiry {
    struct census *census;
    const char *name; /* What to list, where "" is everything. NULL asks by id. */
    size_t first_peer;
    json_object *pages[MAX_PEERS];
    struct error failures[MAX_PEERS];
};

static int ask_for_page(struct inquiry *inquiry, size_t index, json_object *request,
                        json_object **page)
{
    struct error *err = &inquiry->failures[index];
    int rc = peer_call(&inquiry->census->peers[index], request, page, err);
    if (!rc && !json_append(inquiry->pages[index], *page))
        rc = FAIL_MEMORY(err);
    return rc;
}

static void list_by_name(struct inquiry *inquiry, size_t index)
{
    struct id after = {0};
    size_t pages = 0;
    do {
        json_object *request = pool_request("list", NULL), *page;
        json_put_text(request, "name", inquiry->name);
        json_put_id(request, "after", &after);
        if (ask_for_page(inquiry, index, request, &page))
            return;
        after = json_id(page, "after");
    } while (!id_is_none(&after) && ++pages < MAX_PAGES);
}

static void list_unsighted(struct inquiry *inquiry, size_t index)
{
    const struct census *census = inquiry->census;
    for (size_t next = 0; next < census->count;) {
        json_object *request = pool_request("list", NULL), *page;
        json_object *ids = json_put(request, "volumes", json_object_new_array());
        size_t asked = 0;
        for (; next < census->count && asked < IDS_PER_REQUEST; next++) {
            const struct volume *volume = census->volumes[next];
            if (volume->round == census->round && !volume->sightings[index].is_known) {
                json_append(ids, json_object_new_string(id_format(&volume->id).text));
                asked++;
            }
        }
        if (json_length(ids) != asked) /* A question left out could hide a tombstone. */
            error_set(&inquiry->failures[index], ENOMEM, "out of memory");
        if (!asked || inquiry->failures[index].code)
            json_object_put(request);
        else
            ask_for_page(inquiry, index, request, &page);
    }
}

static void ask_peer(void *context, size_t index)
{
    struct inquiry *inquiry = context;
    if (index < inquiry->first_peer || !inquiry->census->peers[index].link)
        return;
    inquiry->pages[index] = json_object_new_array();
    (inquiry->name ? list_by_name : list_unsighted)(inquiry, index);
}

static int inquire(struct census *census, const char *name, size_t first_peer, struct error *err)
{
    struct inquiry inquiry = {.census = census, .name = name, .first_peer = first_peer};
    workers_run(census->workers, census->peer_count, ask_peer, &inquiry);
    int rc = 0;
    EACH_PEER (peer, census) {
        json_object *pages = inquiry.pages[peer - census->peers];
        const struct error *failure = &inquiry.failures[peer - census->peers];
        if (!rc && failure->code && peer->link) /* One that is lost merely counts as down. */
            rc = FAIL(err, failure->code, "%s", failure->text);
        for (size_t i = 0; !rc && i < json_length(pages); i++)
            rc = take_page(census, peer, json_object_array_get_idx(pages, i), err);
        json_object_put(pages);
    }
    return rc;
}

static void note_last_addresses(struct census *census, const struct outline *outline)
{
    for (size_t i = 0; i < outline->count; i++) {
        struct address address;
        struct error ignored;
        if (!census_peer(census, &outline->members[i].server) &&
            !address_parse(outline->members[i].address, &address, &ignored))
            census_note_address(census, &address);
    }
}

static int follow_and_widen(struct census *census, struct error *err)
{
    for (size_t asked = 0; asked < census->peer_count;) {
        if (inquire(census, NULL, asked, err))
            return err->code;
        asked = census->peer_count;
        for (size_t i = 0; i < census->count; i++)
            if (census->volumes[i]->round == census->round && !census->volumes[i]->is_deleted)
                note_last_addresses(census, &census->volumes[i]->outline);
        if (asked < census->peer_count)
            census_greet_new(census);
    }
    return 0;
}

int census_take(struct census *census, const char *name, struct error *err)
{
    census->round++;
    struct id id;
    if (name && id_parse(name, &id)) {
        struct volume *volume = volume_with_id(census, &id);
        if (!volume)
            return FAIL_MEMORY(err);
        enter_round(census, volume);
    }
    return inquire(census, name ? name : "", 0, err) ? err->code : follow_and_widen(census, err);
}

int census_refresh(struct census *census, struct volume *volume, struct error *err)
{
    census->round++;
    enter_round(census, volume);
    return follow_and_widen(census, err);
}

static int refuse_unknown_name(struct census *census, const char *name, struct error *err)
{
    error_set(err, ENOENT,
              "the pool has no volume %s%s; 'jbodctl volume list' shows those that it has, and "
              "'jbodctl volume create' makes one",
              name, census->target.psk ? " that this key may see" : "");
    EACH_PEER (peer, census)
        if (peer->is_listed && !peer->link)
            return FAIL(err, ENOENT, "%s (not every server answers: %s)", err->text,
                        peer->failure.text);
    return ENOENT;
}

int census_find(struct census *census, const char *name, struct volume **found, struct error *err)
{
    if (volume_name_check(name, err) || census_take(census, name, err))
        return error_nonzero(err->code);
    *found = NULL;
    for (size_t i = 0; i < census->count; i++) {
        struct volume *volume = census->volumes[i];
        if (volume->round != census->round || !volume_exists(volume) ||
            (strcmp(volume->name, name) != 0 && strcmp(id_format(&volume->id).text, name) != 0))
            continue;
        if (*found)
            return FAIL(err, EEXIST,
                        "two volumes are named %s, with the ids %s and %s; give one another name "
                        "with 'jbodctl volume rename ID NEW'",
                        name, id_format(&(*found)->id).text, id_format(&volume->id).text);
        *found = volume;
    }
    return *found ? 0 : error_nonzero(refuse_unknown_name(census, name, err));
}

struct peer *census_peer_of(struct census *census, struct volume *volume,
                            const struct outline_member *member)
{
    struct peer *own = census_peer(census, &member->server), *in_its_place = NULL;
    EACH_PEER (peer, census) {
        if (peer->link && id_equal(&sighting_of(census, volume, peer)->member, &member->member))
            return peer;
        if (peer->link && strcmp(peer->address.text, member->address) == 0 && peer->is_listed &&
            !outline_member_on(&volume->outline, &peer->id))
            in_its_place = peer; /* As after a new disk, or a new installation. */
    }
    return own ? own : in_its_place;
}

bool census_is_superseded(struct census *census, struct volume *volume, const struct peer *peer)
{
    const struct sighting *sighting = sighting_of(census, volume, peer);
    return !id_is_none(&sighting->member) && era_of(sighting->term) < era_of(volume->outline.term);
}

struct peer *census_peer_with_holder(struct census *census, struct volume *volume)
{
    struct peer *best = NULL;
    EACH_PEER (peer, census) {
        const struct sighting *sighting = sighting_of(census, volume, peer);
        const struct sighting *leader = best ? sighting_of(census, volume, best) : NULL;
        if (peer->link && *sighting->holder && !census_is_superseded(census, volume, peer) &&
            (!leader ||
             (strcmp(sighting->holder, leader->holder) != 0 && sighting->term != leader->term
                  ? sighting->term > leader->term
                  : sighting->silent_ms < leader->silent_ms)))
            best = peer;
    }
    return best;
}
