/* Keeps the servers' catalogs in step. */

#include "volume/internal.h"

#include <stdio.h>

int volume_check_admin(const struct volume *volume, struct error *err)
{
    if (volume->right == RIGHT_ADMIN)
        return 0;
    return FAIL(err, EPERM, "that needs the right 'admin' on %s, and this key has only '%s'",
                volume->name, right_name(volume->right));
}

/* The name may be an id, and a command that had the lock before may have renamed the volume. */
int catalog_lock_and_find(struct census *census, const char *name, struct volume **volume,
                          struct error *err)
{
    struct volume *before;
    if (census_find(census, name, &before, err) || volume_check_admin(before, err) ||
        catalog_lock(census, before->name, false, err) || census_find(census, name, volume, err))
        return error_nonzero(err->code);
    return volume_check_admin(*volume, err);
}

int catalog_check_free(struct census *census, const char *name, struct error *err)
{
    struct volume *other;
    int rc = census_find(census, name, &other, err);
    if (rc == ENOENT)
        return 0;
    return rc ? rc
              : FAIL(err, EEXIST,
                     "volume %s exists already; choose another name, or delete that one first",
                     name);
}

/* One request for several peers at once. */
struct round {
    struct census *census;
    struct volume *volume;
    unsigned asked;
    atomic_uint done;
    struct error failures[MAX_PEERS];
};

/* Returns the code of the first failure, or 0. */
static int run_round(struct round *round, void (*ask)(void *round, size_t index), struct error *err)
{
    struct census *census = round->census;
    workers_run(census->workers, census->peer_count, ask, round);
    for (size_t i = 0; i < census->peer_count; i++)
        if ((round->asked & ~round->done) >> i & 1)
            return FAIL(err, round->failures[i].code, "%s", round->failures[i].text);
    return 0;
}

static void record_on(void *context, size_t index)
{
    struct round *round = context;
    if (round->asked >> index & 1 &&
        !peer_record(&round->census->peers[index], round->volume, &round->failures[index]))
        round->done |= 1U << index;
}

int catalog_publish(struct census *census, struct volume *volume, bool needs_majority,
                    struct error *err)
{
    struct id name = id_derive(volume->name, strlen(volume->name));
    struct id roster = roster_digest(&volume->outline);
    bool is_tied = false; /* A server takes a name only with a higher revision than its own. */
    EACH_PEER (peer, census) {
        const struct sighting *sighting = sighting_of(census, volume, peer);
        is_tied |= sighting->is_known && sighting->revision == volume->revision &&
                   !id_equal(&sighting->name_digest, &name);
    }
    volume->revision += is_tied;

    struct round round = {.census = census, .volume = volume};
    unsigned locked = 0;
    EACH_PEER (peer, census) {
        const struct sighting *sighting = sighting_of(census, volume, peer);
        bool has_label = !id_is_none(&sighting->member);
        bool is_behind = sighting->revision < volume->revision ||
                         ((!has_label || census_is_superseded(census, volume, peer)) &&
                          !id_equal(&sighting->roster_digest, &roster));
        if (peer->link && (peer->is_listed || sighting->is_known) && is_behind)
            round.asked |= peer_bit(census, peer);
        locked |= peer->is_locked ? peer_bit(census, peer) : 0;
    }
    struct error failure;
    int rc = run_round(&round, record_on, &failure);
    if (needs_majority &&
        !catalog_check_majority(census, locked & (round.done | ~round.asked), err))
        return 0;
    if (rc && (needs_majority || rc != ENOTCONN))
        return FAIL(err, rc, "%s", failure.text);
    return needs_majority ? err->code : 0;
}

static void delete_on(void *context, size_t index)
{
    struct round *round = context;
    if (!(round->asked >> index & 1))
        return;
    json_object *request = pool_request("delete", &round->volume->id);
    json_put_text(request, "name", round->volume->name);
    if (!peer_call(&round->census->peers[index], request, NULL, &round->failures[index]))
        round->done |= 1U << index;
}

int catalog_delete(struct census *census, struct volume *volume, unsigned peers, struct error *err)
{
    struct round round = {.census = census, .volume = volume, .asked = peers};
    int rc = run_round(&round, delete_on, err);
    volume->tombstones |= round.done;
    volume->is_deleted |= round.done != 0;
    if (rc && round.done)
        log_line(census->observer.warn, "%s; 'jbodctl pool repair' finishes deleting %s there",
                 err->text, volume->name);
    return round.done ? 0 : rc;
}

int member_make(struct peer *peer, const struct volume *volume, uint64_t size, struct error *err)
{
    if (peer_record(peer, volume, err))
        return err->code;
    json_object *request = pool_request("make", &volume->id);
    json_put_number(request, "size", VOLUME_HEADER_SIZE + size);
    return peer_call(peer, request, NULL, err);
}

int member_drop(struct census *census, struct peer *peer, struct volume *volume, struct error *err)
{
    json_object *request = pool_request("drop", &volume->id);
    json_put_number(request, "term", sighting_of(census, volume, peer)->term);
    return peer_call(peer, request, NULL, err);
}

int catalog_conclude(struct channel *channel, int rc)
{
    struct error ignored; /* The members' labels have it, and pool_repair tells the rest. */
    channel_close(channel);
    if (channel->volume && !census_refresh(channel->census, channel->volume, &ignored) &&
        volume_exists(channel->volume))
        catalog_publish(channel->census, channel->volume, false, &ignored);
    catalog_unlock(channel->census);
    return rc;
}

int members_enlarge(struct census *census, struct volume *volume, uint64_t size, struct error *err)
{
    for (size_t i = 0; i < volume->outline.count; i++) {
        struct peer *peer = census_peer_of(census, volume, &volume->outline.members[i]);
        if (!peer || volume->outline.members[i].state == COPY_WITNESS ||
            !peer_has_copy(census, volume, peer) ||
            sighting_of(census, volume, peer)->size >= VOLUME_HEADER_SIZE + size)
            continue;
        int rc = member_make(peer, volume, size, err);
        if (rc && rc != ENOTCONN)
            return rc;
    }
    return 0;
}
