/* The commands that go through every volume of a pool, one at a time. */

#include "transport/tcp.h"
#include "util/parse.h"
#include "volume/internal.h"
#include "volume/report.h"

#include <stdlib.h>

struct tour {
    struct census *census;
    struct mending mending;
    struct peer *moved; /* A server that `pool replace` has found at a new address. */
    bool repair;        /* For a scrub. */
    size_t treated, failed;
};

static int compare_names(const void *a, const void *b)
{
    return strcmp((*(struct volume *const *)a)->name, (*(struct volume *const *)b)->name);
}

/* The census must have been taken. */
static int visit_each(struct tour *tour,
                      int (*visit)(struct tour *tour, struct volume *volume, struct error *err),
                      struct error *err)
{
    struct census *census = tour->census;
    size_t count = census->count;
    struct volume **volumes = calloc(count + 1, sizeof(struct volume *));
    if (!volumes)
        return FAIL_MEMORY(err);
    for (size_t i = 0; i < count; i++)
        volumes[i] = census->volumes[i];
    qsort(volumes, count, sizeof(struct volume *), compare_names);
    int rc = 0;
    for (size_t i = 0; i < count && !(rc = census_check_stopping(census, err)); i++) {
        if ((rc = visit(tour, volumes[i], err)) == ECANCELED)
            break;
        if (rc)
            log_line(census->observer.warn, "%s: %s", volumes[i]->name, err->text);
        tour->failed += rc != 0;
        rc = 0;
    }
    free(volumes);
    return rc;
}

static int conclude(const struct tour *tour, const char *verb, struct error *err)
{
    if (!tour->failed)
        return 0;
    return FAIL(err, EIO, "%zu volume%s %s; the reasons are above", tour->failed,
                tour->failed == 1 ? "" : "s", verb);
}

static unsigned peers_that_know(struct census *census, struct volume *volume)
{
    unsigned peers = 0;
    EACH_PEER (peer, census)
        if (peer->link && sighting_of(census, volume, peer)->is_known)
            peers |= peer_bit(census, peer);
    return peers;
}

/* A draft's creator holds the name's lock for as long as it lives. A server that is away might have
 * the volume published, and one that a user has ever attached may hold data, so those are left. */
static int delete_if_abandoned(struct census *census, struct volume *draft, struct error *err)
{
    if (catalog_lock(census, draft->name, false, err) || census_refresh(census, draft, err))
        return err->code;
    EACH_PEER (peer, census)
        if (!peer->link && !peer->same_as)
            return 0;
    if (draft->revision != REVISION_DRAFT ||
        (draft->outline.count && draft->outline.term && !draft->outline.is_unfinished))
        return 0;
    return catalog_delete(census, draft, peers_that_know(census, draft), err);
}

/* Whether volume_mend would have anything to do, as far as the census shows. */
static bool needs_mending(struct census *census, struct volume *volume)
{
    const struct outline *outline = &volume->outline;
    unsigned members = 0, copies = 0;
    bool is_needed = volume_health(census, volume) != HEALTH_CLEAN;
    bool is_detached = !census_peer_with_holder(census, volume);
    /* After a crash the copies may differ, which the next holder would put right. */
    is_needed |= is_detached && (!outline->is_closed || outline->is_rolling_back);
    for (size_t i = 0; !is_needed && i < outline->count; i++) {
        const struct peer *peer = census_peer_of(census, volume, &outline->members[i]);
        members |= peer_bit(census, peer);
        const struct sighting *sighting = sighting_of(census, volume, peer);
        bool is_witness = outline->members[i].state == COPY_WITNESS;
        copies += !is_witness;
        if (is_witness)
            is_needed |= outline->copies != 2 || sighting->size > VOLUME_HEADER_SIZE;
        else /* A copy that missed the last label would miss a take too. */
            is_needed |= is_detached && sighting->events < outline->events;
    }
    EACH_PEER (peer, census)
        is_needed |=
            sighting_of(census, volume, peer)->has_member && !(members & peer_bit(census, peer));
    return is_needed || copies != outline->copies ||
           (outline->count == 2 && place_witness(census, members));
}

/* Gives a member whose server is dead and being replaced, or answers and has lost it; or NULL. */
static const struct outline_member *find_lost_member(const struct tour *tour, struct volume *volume)
{
    for (size_t i = 0; i < volume->outline.count; i++) {
        const struct outline_member *member = &volume->outline.members[i];
        const struct peer *peer = census_peer_of(tour->census, volume, member);
        if (peer ? id_is_none(&sighting_of(tour->census, volume, peer)->member)
                 : id_equal(&member->server, &tour->mending.leaving))
            return member;
    }
    return NULL;
}

/* A replacement that is bound to fail must not first declare a silent server's copy stale. */
static int check_copy_has_a_place(const struct tour *tour, struct volume *volume,
                                  const struct outline_member *leaver, struct error *err)
{
    struct census *census = tour->census;
    const struct outline *outline = &volume->outline;
    struct peer *arriving = tour->mending.arriving;
    /* A further member is a replacement that has its place already. */
    if (!arriving || outline->count != 2 || outline->copies < 2 ||
        census_peer_of(census, volume, leaver))
        return 0;
    const struct peer *stayer =
        census_peer_of(census, volume, &outline->members[leaver == outline->members]);
    if (arriving == stayer || arriving->is_witness)
        arriving = place_copy(census, peer_bit(census, stayer));
    /* What an earlier try left there will be erased, which makes room. */
    if (arriving && (can_take_copy(arriving) || sighting_of(census, volume, arriving)->has_member))
        return 0;
    return FAIL(err, ENOSPC,
                "too few servers: none has room for its copy from %s; add one, or go on without "
                "that copy with 'jbodctl volume recover %s --from %s'",
                leaver->address, volume->name, stayer->address.text);
}

/* A volume without a majority rule cannot start while a copy that was in sync is away, since that
 * copy may have gone on alone. If the last writer stopped in good order, that can only be because
 * an operator has overruled this since, so a warning is enough. */
static int allow_start_without_leaver(const struct tour *tour, struct channel *channel,
                                      struct error *err)
{
    const struct outline *outline = &channel->volume->outline;
    const struct outline_member *leaver = find_lost_member(tour, channel->volume);
    if (!leaver || outline->needs_majority || outline->count == 1 ||
        leaver->state != COPY_IN_SYNC || census_peer_with_holder(tour->census, channel->volume))
        return 0;
    bool keeps_a_current_copy = false;
    for (size_t i = 0; i < outline->count; i++) {
        if (&outline->members[i] == leaver)
            continue;
        if (!census_peer_of(tour->census, channel->volume, &outline->members[i]))
            return 0; /* Assembly explains. */
        keeps_a_current_copy |= outline->members[i].state == COPY_IN_SYNC;
    }
    /* A stale copy's own label does not say so, but another server's catalog may. */
    if (!keeps_a_current_copy && !tour->mending.force)
        return FAIL(err, ENXIO,
                    "only its copy on %s is in sync; bring that server back, or give --force to "
                    "go on without the writes that the other lacks",
                    leaver->address);
    if (check_copy_has_a_place(tour, channel->volume, leaver, err))
        return err->code;
    channel->degraded = outline->is_closed || tour->mending.force;
    if (channel->degraded) {
        log_line(tour->census->observer.warn,
                 "%s: it has no witness; if it was attached with only its copy on %s, the writes "
                 "of that time are lost",
                 channel->volume->name, leaver->address);
        return 0;
    }
    return FAIL(err, ENXIO,
                "it has no witness and was not detached in good order, so its copy on %s may have "
                "writes that the other lacks; if that copy is gone for good, give --force",
                leaver->address);
}

/* Its holder may be alive, and trying the old address. Starting on the volume would depose it. */
static int check_no_holder_is_left_behind(const struct tour *tour, struct volume *volume,
                                          struct error *err)
{
    if (!tour->moved || tour->mending.force || volume->outline.is_closed ||
        census_peer_with_holder(tour->census, volume))
        return 0;
    return FAIL(
        err, EBUSY,
        "it may still be attached by a holder that does not know the new address; on that "
        "host run 'jbodctl --control SOCKET replace OLD NEW', or give --force if it is not");
}

static int mend_under_lock(struct tour *tour, struct volume *volume, struct error *err)
{
    struct census *census = tour->census;
    struct channel channel = {.census = census, .volume = volume};
    int rc = 0;
    if (volume_check_admin(volume, err) || catalog_lock(census, volume->name, false, err) ||
        census_refresh(census, volume, err))
        rc = err->code;
    if (!rc && !volume->is_deleted && !(rc = check_no_holder_is_left_behind(tour, volume, err)) &&
        !(rc = allow_start_without_leaver(tour, &channel, err)))
        rc = volume_mend(&channel, &tour->mending, err);
    tour->treated += !rc;
    return catalog_conclude(&channel, rc);
}

/* For a volume that users do not see. */
static int clear_away(struct census *census, struct volume *volume, struct error *err)
{
    unsigned peers = peers_that_know(census, volume);
    if (!peers || volume->right != RIGHT_ADMIN)
        return 0;
    if (volume->is_deleted)
        return catalog_delete(census, volume, peers, err);
    int rc = delete_if_abandoned(census, volume, err);
    catalog_unlock(census);
    return rc;
}

/* A server ignores a name that is older than its own, so this needs no lock. */
static int spread_name(struct census *census, struct volume *volume, struct error *err)
{
    int rc = volume->right == RIGHT_ADMIN ? catalog_publish(census, volume, false, err) : 0;
    return rc == ESTALE ? 0 : rc; /* It has been deleted meanwhile. */
}

static int repair_volume(struct tour *tour, struct volume *volume, struct error *err)
{
    if (!volume_exists(volume))
        return clear_away(tour->census, volume, err);
    return needs_mending(tour->census, volume) ? mend_under_lock(tour, volume, err)
                                               : spread_name(tour->census, volume, err);
}

int pool_repair(struct census *census, bool force, struct error *err)
{
    struct tour tour = {.census = census, .mending.force = force};
    if (census_take(census, NULL, err) || visit_each(&tour, repair_volume, err) ||
        conclude(&tour, "could not be repaired", err))
        return err->code;
    log_line(census->observer.note, "every volume is clean; %zu needed work", tour.treated);
    return 0;
}

static int move_volume(struct tour *tour, struct volume *volume, struct error *err)
{
    struct census *census = tour->census;
    if (!volume_exists(volume))
        return clear_away(census, volume, err);
    const struct peer *old = census_peer(census, &tour->mending.leaving);
    bool is_affected = outline_member_on(&volume->outline, &tour->mending.leaving) ||
                       (old && sighting_of(census, volume, old)->has_member);
    for (size_t i = 0; tour->moved && i < volume->outline.count; i++)
        is_affected |= census_peer_of(census, volume, &volume->outline.members[i]) == tour->moved;
    return is_affected ? mend_under_lock(tour, volume, err) : spread_name(census, volume, err);
}

static struct id server_last_seen_at(struct census *census, const struct address *address)
{
    for (size_t i = 0; i < census->count; i++) {
        const struct outline *outline = &census->volumes[i]->outline;
        for (size_t j = 0; volume_exists(census->volumes[i]) && j < outline->count; j++)
            if (strcmp(outline->members[j].address, address->text) == 0)
                return outline->members[j].server;
    }
    return (struct id){0};
}

/* A dead server cannot say its id, but the labels have it beside its last address, which they may
 * spell another way. */
static struct id find_dead_server(struct census *census, const struct address *old)
{
    struct id server = {0};
    if (id_parse(old->host, &server))
        return server;
    server = server_last_seen_at(census, old);
    EACH_PEER (peer, census)
        if (id_is_none(&server) && !peer->link && tcp_same_endpoint(&peer->address, old))
            server = server_last_seen_at(census, &peer->address);
    return server;
}

static int check_nothing_is_stranded(struct census *census, const struct address *old,
                                     struct error *err)
{
    for (size_t i = 0; i < census->count; i++) {
        struct volume *volume = census->volumes[i];
        for (size_t j = 0; volume_exists(volume) && j < volume->outline.count; j++) {
            const struct outline_member *member = &volume->outline.members[j];
            if (!census_peer_of(census, volume, member))
                return FAIL(err, ENOENT,
                            "no volume has a member at %s, but %s has one at %s, which does not "
                            "answer; name the old server as 'jbodctl volume list' shows it",
                            old->text, volume->name, member->address);
        }
    }
    return 0;
}

/* A server says how many members it has, also to a key that may not see them all. */
static bool hides_volumes(struct census *census)
{
    EACH_PEER (peer, census) {
        uint64_t seen = 0;
        for (size_t i = 0; i < census->count; i++)
            seen += sighting_of(census, census->volumes[i], peer)->has_member;
        if (census->target.psk && peer->link && peer->members > seen)
            return true;
    }
    return false;
}

int pool_replace(struct census *census, const struct address *old, const struct address *address,
                 bool force, struct error *err)
{
    struct id given;
    struct peer *arriving = census_meet(census, address);
    struct peer *leaving = id_parse(old->host, &given) ? NULL : census_meet(census, old);
    if (!arriving || !arriving->link)
        return FAIL(err, ENOTCONN, "%s", arriving ? arriving->failure.text : "too many servers");
    arriving->is_listed = true;
    if (census_take(census, NULL, err))
        return err->code;

    bool is_partial = hides_volumes(census);
    struct tour tour = {.census = census, .mending = {.arriving = arriving, .force = force}};
    struct id server = leaving && leaving->link ? leaving->id : find_dead_server(census, old);
    if (id_is_none(&server) && check_nothing_is_stranded(census, old, err))
        return err->code;
    if (id_equal(&server, &arriving->id))
        tour.moved = arriving;
    else
        tour.mending.leaving = server;
    if (visit_each(&tour, move_volume, err) || conclude(&tour, "could not be made whole", err))
        return err->code;
    if (is_partial)
        return FAIL(err, EPERM,
                    "the pool has volumes that this key may not see, and %s may still have some; "
                    "run this again with a key that is admin of them all",
                    old->text);
    if (!tour.treated && !tour.moved) { /* It may be mistyped, and must not pass for emptied. */
        log_line(census->observer.note, "no volume has a member at %s, so nothing was moved",
                 old->text);
        return 0;
    }
    log_line(census->observer.note,
             "%s has %s %s, for %zu volume%s; change the pool's list to match",
             tour.moved ? old->text : address->text, tour.moved ? "moved to" : "replaced",
             tour.moved ? address->text : old->text, tour.treated, tour.treated == 1 ? "" : "s");
    return 0;
}

static int judge_scrub(const struct tour *tour, const struct volume *volume, json_object *result,
                       struct error *err)
{
    uint64_t mismatched = json_number(result, "mismatched_bytes");
    uint64_t repaired = json_number(result, "repaired_bytes");
    uint64_t unreadable = json_number(result, "unreadable_bytes");
    log_line(tour->census->observer.note, "%s: checked %s: %s mismatched, %s repaired",
             volume->name, size_format(json_number(result, "checked_bytes")).text,
             size_format(mismatched).text, size_format(repaired).text);
    if (unreadable)
        return FAIL(err, EBADMSG,
                    "no copy can supply %s; rewrite those ranges, or restore their files",
                    size_format(unreadable).text);
    if (mismatched > repaired)
        return FAIL(err, EBADMSG,
                    tour->repair ? "nothing shows which copy is right; attach it, and run 'jbodctl "
                                   "scrub --repair --source HOST:PORT'"
                                 : "its copies differ; run 'jbodctl pool scrub --repair'");
    if (json_number(result, "unchecked_members"))
        return FAIL(err, EIO, "not every copy was checked; run 'jbodctl pool repair' first");
    return 0;
}

/* A resync stands in a scrub's way. One follows a holder's crash, or another command, and ends by
 * itself. */
static int scrub_once_clean(const struct tour *tour, struct channel *channel, json_object **result,
                            struct error *err)
{
    enum { MAX_TRIES = 3 };
    struct control_request request = {CONTROL_SCRUB, .repair = tour->repair};
    for (int tries = 1;; tries++) {
        struct lineup lineup;
        struct error ignored; /* The scrub's own outcome says more. */
        int rc = channel_ask(channel, &request, result, err);
        bool was_hindered = rc ? rc == EIO : json_number(*result, "unchecked_members") != 0;
        if (!was_hindered || tries == MAX_TRIES || lineup_await(channel, NULL, &lineup, &ignored) ||
            !lineup.is_clean)
            return rc;
        json_object_put(*result);
    }
}

static int scrub_volume(struct tour *tour, struct volume *volume, struct error *err)
{
    if (!volume_exists(volume))
        return 0;
    struct channel channel = {.census = tour->census, .volume = volume};
    json_object *result = NULL;
    int rc = volume_check_admin(volume, err);
    if (!rc && !(rc = scrub_once_clean(tour, &channel, &result, err)))
        rc = judge_scrub(tour, volume, result, err);
    json_object_put(result);
    channel_close(&channel);
    return volume->is_deleted ? 0 : rc;
}

int pool_scrub(struct census *census, bool repair, struct error *err)
{
    struct tour tour = {.census = census, .repair = repair};
    if (census_take(census, NULL, err) || visit_each(&tour, scrub_volume, err))
        return err->code;
    return conclude(&tour, "did not pass", err);
}
