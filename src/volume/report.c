#include "volume/report.h"

#include "control/status.h"
#include "volume/internal.h"

/* From FAULTY on, a member can neither vote nor serve. */
enum condition { ACTIVE, RESYNCING, STALE, FULL, FAULTY, RESTORED, DIVERGED, MISSING, UNREACHABLE };
static const char *const CONDITION_NAMES[] = {"active",   "resyncing", "stale",
                                              "full",     "faulty",    "restored",
                                              "diverged", "missing",   "unreachable"};

static bool is_nearly_full(const struct peer *peer)
{
    return peer->free < MIB;
}

/* Whether the server's copy took writes together with none of the copies that are now in sync, and
 * the newest label has seen none of its partners since. */
static bool has_diverged(struct census *census, struct volume *volume, const struct peer *peer)
{
    const struct sighting *sighting = sighting_of(census, volume, peer);
    if (!peer->link || id_is_none(&sighting->partners[0]) || volume->outline.needs_majority ||
        census_is_superseded(census, volume, peer))
        return false;
    /* The partners of a former member may all have been replaced since, in good order. */
    if (!outline_member_on(&volume->outline, &peer->id) && !id_is_none(&sighting->partners[1]))
        return false;
    for (size_t i = 0; i < volume->outline.count; i++) {
        const struct outline_member *member = &volume->outline.members[i];
        for (size_t j = 0; j < COUNT_OF(sighting->partners); j++)
            if (id_equal(&member->member, &sighting->partners[j]) &&
                (member->state == COPY_IN_SYNC || member->seen_events >= sighting->events))
                return false;
    }
    return true;
}

static bool any_has_diverged(struct census *census, struct volume *volume)
{
    EACH_PEER (peer, census)
        if (has_diverged(census, volume, peer))
            return true;
    return false;
}

static enum condition condition_of(struct census *census, struct volume *volume,
                                   const struct outline_member *member)
{
    const struct peer *peer = census_peer_of(census, volume, member);
    if (!peer)
        return UNREACHABLE;
    const struct sighting *sighting = sighting_of(census, volume, peer);
    if (!id_equal(&sighting->member, &member->member))
        return MISSING;
    bool is_attached = census_peer_with_holder(census, volume);
    if (has_diverged(census, volume, peer))
        return DIVERGED;
    /* Under a holder, the labels change while the servers are being asked. */
    if (!is_attached && sighting->events < member->seen_events)
        return RESTORED;
    if (is_attached && !*sighting->holder) /* The holder cannot reach it. */
        return FAULTY;
    if (member->state == COPY_IN_SYNC || member->state == COPY_WITNESS)
        return ACTIVE;
    return is_nearly_full(peer) ? FULL : is_attached ? RESYNCING : STALE;
}

enum health volume_health(struct census *census, struct volume *volume)
{
    const struct outline *outline = &volume->outline;
    unsigned voters = 0, present = 0, good_copies = 0, copies = 0;
    enum health health = HEALTH_CLEAN;
    for (size_t i = 0; i < outline->count; i++) {
        const struct outline_member *member = &outline->members[i];
        enum condition condition = condition_of(census, volume, member);
        voters |= (unsigned)member->votes << i;
        present |= (unsigned)(condition < FAULTY) << i;
        good_copies += condition < FAULTY && member->state == COPY_IN_SYNC;
        copies += member->state != COPY_WITNESS;
        if (condition > RESYNCING)
            health = HEALTH_DEGRADED;
        else if (health == HEALTH_CLEAN &&
                 (condition == RESYNCING || member->is_replacing || !member->votes))
            health = census_peer_with_holder(census, volume) ? HEALTH_RESYNCING : HEALTH_DEGRADED;
    }
    if (!good_copies || (outline->needs_majority && !is_majority(voters, present)))
        return HEALTH_FAILED;
    if (!census_peer_with_holder(census, volume) && any_has_diverged(census, volume))
        return HEALTH_FAILED;
    return copies < outline->copies ? HEALTH_DEGRADED : health;
}

/* Returns what the member occupies. */
static uint64_t put_member(struct census *census, struct volume *volume,
                           const struct outline_member *member, json_object *members)
{
    const struct peer *peer = census_peer_of(census, volume, member);
    json_object *row = json_append(members, json_object_new_object());
    json_put_text(row, "address", peer ? peer->address.text : member->address);
    json_put_id(row, "server", &member->server);
    json_put_text(row, "role", member->state == COPY_WITNESS ? "witness" : "copy");
    json_put_text(row, "state", CONDITION_NAMES[condition_of(census, volume, member)]);
    return peer ? sighting_of(census, volume, peer)->used : 0;
}

static json_object *report_volume(struct census *census, struct volume *volume)
{
    const struct peer *informant = census_peer_with_holder(census, volume);
    json_object *report = json_object_new_object(), *members = json_object_new_array();
    uint64_t used = 0;
    for (size_t i = 0; i < volume->outline.count; i++)
        used = max_u64(used, put_member(census, volume, &volume->outline.members[i], members));
    json_put_text(report, "name", volume->name);
    json_put_id(report, "id", &volume->id);
    json_put_number(report, "size", volume->outline.count ? volume->outline.size : 0);
    json_put_number(report, "used", used);
    json_put_number(report, "copies", volume->outline.count ? volume->outline.copies : 0);
    json_put_text(report, "state", health_name(volume_health(census, volume)));
    if (informant)
        json_put_text(report, "holder", sighting_of(census, volume, informant)->holder);
    else if (report)
        json_object_object_add(report, "holder", NULL);
    report_family(census, volume, report);
    json_put(report, "members", members);
    return report;
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(json_text(*(json_object *const *)a, "name"),
                  json_text(*(json_object *const *)b, "name"));
}

static json_object *report_from(struct census *census, enum health least)
{
    json_object *reports = json_object_new_array();
    for (size_t i = 0; reports && i < census->count; i++) {
        struct volume *volume = census->volumes[i];
        if (volume_exists(volume) && volume_health(census, volume) >= least &&
            !json_append(reports, report_volume(census, volume))) {
            json_object_put(reports);
            return NULL;
        }
    }
    if (json_length(reports))
        json_object_array_sort(reports, compare_names);
    return reports;
}

json_object *report_volumes(struct census *census)
{
    return report_from(census, HEALTH_CLEAN);
}

static void put_server(const struct peer *peer, json_object *servers)
{
    json_object *row = json_append(servers, json_object_new_object());
    json_put_text(row, "address", peer->address.text);
    json_put_text(row, "state", !peer->link ? "unreachable" : is_nearly_full(peer) ? "full" : "up");
    json_put_flag(row, "listed", peer->is_listed);
    if (!peer->link) {
        json_put_text(row, "detail", peer->failure.text);
        return;
    }
    json_put_id(row, "id", &peer->id);
    json_put_flag(row, "witness", peer->is_witness);
    json_put_number(row, "capacity", peer->used + peer->free);
    json_put_number(row, "used", peer->used);
    json_put_number(row, "free", peer->free);
    json_put_number(row, "promised", peer->promised);
    json_put_number(row, "volumes", peer->members);
}

json_object *report_pool(struct census *census)
{
    enum health worst = HEALTH_CLEAN;
    uint64_t count = 0;
    for (size_t i = 0; i < census->count; i++) {
        if (!volume_exists(census->volumes[i]))
            continue;
        enum health health = volume_health(census, census->volumes[i]);
        worst = health > worst ? health : worst;
        count++;
    }
    json_object *report = json_object_new_object(), *servers = json_object_new_array();
    EACH_PEER (peer, census) {
        if (!peer->same_as)
            put_server(peer, servers);
        if (peer->is_listed && (!peer->link || is_nearly_full(peer)) && worst < HEALTH_DEGRADED)
            worst = HEALTH_DEGRADED;
    }
    json_put_text(report, "state", health_name(worst));
    json_put(report, "servers", servers);
    json_put_number(report, "volume_count", count);
    if (json_put(report, "volumes", report_from(census, HEALTH_RESYNCING)))
        return report;
    json_object_put(report);
    return NULL;
}
