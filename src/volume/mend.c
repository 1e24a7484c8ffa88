/* Brings a volume's members to what they should be. It keeps no plan: it looks at the members,
 * takes the first step that applies, and looks again. So it can be cut short anywhere, and the same
 * code serves `volume set`, `pool repair` and `pool replace`.
 *
 *     forget      an address that the holder knows, and that is no member
 *     evacuate    the member on a server that is leaving
 *     revive      a member that is out of service, and whose server answers
 *     count       add or take away a copy
 *     witness     add one beside two copies, and take it away otherwise
 *     sweep       free the JBODs that are not members, or larger than a witness needs */

#include "volume/internal.h"

#include <stdlib.h>

enum { MAX_STEPS = 32, MISINFORMED_PAUSE_MS = 200, NOTHING_TO_DO = -1 };

struct mender {
    struct channel *channel;
    struct census *census;
    struct volume *volume;
    const struct mending *mending;
    struct lineup lineup;
    unsigned revived;           /* The peers that have had their one try. */
    const struct peer *awaited; /* Its witness has been made afresh, and has yet to be labelled. */
    bool is_misinformed;        /* The last step was refused, since the lineup is out of date. */
    bool has_added_again;
    struct error obstacle; /* Why a member could not be revived. */
};

/* An order that removes the relaying server's own member loses its answer. The repeat is then
 * refused for being done already, which the next look will show. */
static int order(struct mender *mender, struct control_request request, struct error *err)
{
    int rc = channel_ask(mender->channel, &request, NULL, err);
    return rc == EIO && mender->channel->was_repeated ? 0 : rc;
}

static bool is_leaving(const struct mender *mender, const struct place *place)
{
    return place->role != PLACE_UNUSED && id_equal(&place->server, &mender->mending->leaving);
}

/* The peers that cannot take a further member. */
static unsigned taken_peers(struct mender *mender)
{
    const struct peer *leaving = census_peer(mender->census, &mender->mending->leaving);
    unsigned taken = leaving ? peer_bit(mender->census, leaving) : 0;
    EACH_PLACE (place, &mender->lineup)
        if (place->peer && place->role != PLACE_UNUSED)
            taken |= peer_bit(mender->census, place->peer);
    return taken;
}

/* A member and its replacement count as one. */
static uint32_t count_of(struct lineup *lineup, unsigned role)
{
    uint32_t count = 0;
    EACH_PLACE (place, lineup)
        count += place->role == role && !place->is_replacing;
    return count;
}

/* After a growth that was cut short, the label is ahead of the size that the holder offers. */
static uint64_t size_of_a_copy(const struct mender *mender)
{
    return max_u64(mender->lineup.size, mender->volume->outline.size);
}

static struct place *find_witness(struct lineup *lineup)
{
    EACH_PLACE (place, lineup)
        if (place->role == PLACE_WITNESS)
            return place;
    return NULL;
}

static bool can_become_copy(const struct place *witness)
{
    return witness && witness->is_active && witness->peer && !witness->peer->is_witness &&
           witness->peer->free >= MIB;
}

/* The lineup is one holder's word, and that holder may have been deposed without knowing it. So the
 * newest label must agree that the member has no data that counts. */
static int erase(struct mender *mender, struct peer *peer, struct error *err)
{
    const struct outline *outline = &mender->volume->outline;
    const struct sighting *sighting = sighting_of(mender->census, mender->volume, peer);
    int rc = 0;
    for (size_t i = 0; i < outline->count; i++)
        if (id_equal(&outline->members[i].member, &sighting->member) &&
            outline->members[i].state != COPY_WITNESS)
            rc = FAIL(err, EBUSY, "the newest label has a copy on %s", peer->address.text);
    /* That server's record must show where the volume now is. With the old roster and no member, it
     * would pass for proof that nothing holds the volume. */
    if (!rc)
        rc = peer_record(peer, mender->volume, err);
    if (!rc)
        rc = member_drop(mender->census, peer, mender->volume, err);
    mender->is_misinformed = rc == EBUSY;
    return rc;
}

/* Whatever an earlier try left there is of no use, since no label lists it. */
static int make_afresh(struct mender *mender, struct peer *peer, bool as_witness, struct error *err)
{
    if (sighting_of(mender->census, mender->volume, peer)->has_member && erase(mender, peer, err))
        return err->code;
    return member_make(peer, mender->volume, as_witness ? 0 : size_of_a_copy(mender), err);
}

/* `old` is optional: the member that the new one replaces. */
static int add_member(struct mender *mender, struct peer *peer, bool as_witness,
                      const struct place *old, struct error *err)
{
    struct control_request request = {old ? CONTROL_REPLACE : CONTROL_ADD, peer->address,
                                      .as_witness = as_witness};
    if (old)
        request.old = old->address;
    log_line(mender->census->observer.note, "%s: putting a %s on %s", mender->volume->name,
             as_witness ? "witness" : "copy", peer->address.text);
    if (make_afresh(mender, peer, as_witness, err))
        return err->code;
    int rc = order(mender, request, err);
    /* The holder may still have had a connection to the member that has just been erased. */
    mender->is_misinformed = rc == EIO && !mender->has_added_again;
    mender->has_added_again |= mender->is_misinformed;
    return rc;
}

static int make_witness_a_copy(struct mender *mender, const struct place *witness,
                               const struct place *old, struct error *err)
{
    struct control_request request = {CONTROL_CONVERT, witness->address, .as_witness = false};
    if (old)
        request.old = old->address;
    log_line(mender->census->observer.note, "%s: making the witness on %s a copy",
             mender->volume->name, witness->peer->address.text);
    return member_make(witness->peer, mender->volume, size_of_a_copy(mender), err)
               ? err->code
               : order(mender, request, err);
}

static int remove_member(struct mender *mender, const struct place *place, struct error *err)
{
    log_line(mender->census->observer.note, "%s: taking away the %s on %s", mender->volume->name,
             place->role == PLACE_COPY ? "copy" : "witness", place->address.text);
    if (place->role == PLACE_COPY && place->is_active &&
        order(mender, (struct control_request){CONTROL_FAIL, place->address, .force = false}, err))
        return err->code;
    return order(mender, (struct control_request){CONTROL_REMOVE, place->address, .force = false},
                 err);
}

static int forget(struct mender *mender, struct error *err)
{
    EACH_PLACE (place, &mender->lineup) {
        if (place->role != PLACE_UNUSED)
            continue;
        if (strstr(place->trouble.text, "has diverged") && !mender->mending->force)
            return FAIL(err, EEXIST, "%s has diverged; --force discards its writes",
                        place->address.text);
        return order(mender,
                     (struct control_request){CONTROL_REMOVE, place->address, .force = false}, err);
    }
    return NOTHING_TO_DO;
}

static int evacuate(struct mender *mender, struct error *err)
{
    struct place *old = NULL, *witness = find_witness(&mender->lineup);
    EACH_PLACE (place, &mender->lineup)
        old = is_leaving(mender, place) ? place : old;
    if (!old)
        return NOTHING_TO_DO;
    if (old->is_replacing) /* It was itself on its way in, so the member before it goes on. */
        return remove_member(mender, old, err);

    struct census *census = mender->census;
    struct peer *peer = mender->mending->arriving;
    unsigned taken = taken_peers(mender);
    bool is_vacant = !(taken & peer_bit(census, peer));
    EACH_PLACE (place, &mender->lineup) {
        if (!place->is_replacing) /* One that is has dropped out, or it would have finished. */
            continue;
        bool is_hopeless = !place->peer || mender->revived & peer_bit(census, place->peer);
        return is_hopeless && is_vacant && !peer->is_witness ? remove_member(mender, place, err)
                                                             : NOTHING_TO_DO;
    }
    if (old->role == PLACE_WITNESS) {
        peer = is_vacant ? peer : place_witness(census, taken);
        return peer ? add_member(mender, peer, true, old, err) : remove_member(mender, old, err);
    }
    if (can_become_copy(witness) && witness->peer == peer)
        return make_witness_a_copy(mender, witness, old, err);
    if ((is_vacant && !peer->is_witness) || (peer = place_copy(census, taken)))
        return add_member(mender, peer, false, old, err);
    if (can_become_copy(witness))
        return make_witness_a_copy(mender, witness, old, err);
    return FAIL(err, ENOSPC,
                "too few servers: none is left to take its copy from %s; add one, or lower its "
                "copies with 'jbodctl volume set'",
                old->address.text);
}

/* A deposed holder may have labelled a blank witness as a member that the roster never got. A
 * restored server may have a copy that has left it, which would join beside the witness. */
static bool is_stray_member(const struct mender *mender, const struct sighting *sighting)
{
    const struct outline *outline = &mender->volume->outline;
    bool is_stray = !id_is_none(&sighting->member);
    for (size_t i = 0; i < outline->count; i++)
        is_stray &= !id_equal(&outline->members[i].member, &sighting->member);
    return is_stray;
}

static int revive_one(struct mender *mender, const struct place *place, struct error *err)
{
    struct peer *peer = place->peer;
    const struct sighting *sighting = sighting_of(mender->census, mender->volume, peer);
    bool is_witness = place->role == PLACE_WITNESS, force = mender->mending->force;
    log_line(mender->census->observer.note, "%s: bringing back the %s on %s", mender->volume->name,
             is_witness ? "witness" : "copy", peer->address.text);
    bool is_unusable = force && sighting->has_member && id_is_none(&sighting->member);
    if (((is_unusable || (is_witness && is_stray_member(mender, sighting))) &&
         erase(mender, peer, err)) ||
        member_make(peer, mender->volume, is_witness ? 0 : size_of_a_copy(mender), err))
        return err->code;
    /* The holder may merely know the server under another address, so that is tried first. */
    int rc =
        order(mender, (struct control_request){CONTROL_ADD, place->address, .force = force}, err);
    if (rc && rc != ECANCELED && strcmp(place->address.text, peer->address.text) != 0)
        rc = order(mender,
                   (struct control_request){CONTROL_REPLACE, peer->address, .old = place->address},
                   err);
    return rc;
}

/* One member that stays out must not keep the other steps from being taken. */
static int revive(struct mender *mender, struct error *err)
{
    EACH_PLACE (place, &mender->lineup) {
        if (place->is_active || !place->peer || is_leaving(mender, place) ||
            mender->revived & peer_bit(mender->census, place->peer))
            continue;
        mender->revived |= peer_bit(mender->census, place->peer);
        const struct sighting *sighting = sighting_of(mender->census, mender->volume, place->peer);
        bool is_unusable = sighting->has_member && id_is_none(&sighting->member);
        if (!revive_one(mender, place, err))
            return 0;
        if (is_unusable && !strstr(err->text, "--force"))
            error_set(err, err->code, "%s; 'jbodctl pool repair --force' erases that member",
                      err->text);
        mender->obstacle = *err;
        return 0;
    }
    return NOTHING_TO_DO;
}

/* One that is out of service, or else the one whose server has the least room. */
static const struct place *choose_surplus_copy(struct lineup *lineup)
{
    const struct place *chosen = NULL;
    EACH_PLACE (place, lineup) {
        if (place->role == PLACE_COPY && (!place->is_active || !place->peer))
            return place;
        if (place->role == PLACE_COPY && (!chosen || place->peer->free < chosen->peer->free))
            chosen = place;
    }
    return chosen;
}

static int count_copies(struct mender *mender, struct error *err)
{
    struct lineup *lineup = &mender->lineup;
    const struct place *witness = find_witness(lineup);
    uint32_t copies = count_of(lineup, PLACE_COPY);
    if (copies > lineup->copies) {
        const struct place *surplus = choose_surplus_copy(lineup);
        if (lineup->copies != 2 || witness)
            return remove_member(mender, surplus, err);
        log_line(mender->census->observer.note, "%s: making the copy on %s a witness",
                 mender->volume->name, surplus->address.text);
        return order(
            mender, (struct control_request){CONTROL_CONVERT, surplus->address, .as_witness = true},
            err);
    }
    if (copies == lineup->copies)
        return NOTHING_TO_DO;
    EACH_PLACE (place, lineup) /* A new copy would take the place of such a one. */
        if (place->role == PLACE_COPY && !place->is_active)
            return NOTHING_TO_DO;
    struct peer *peer = place_copy(mender->census, taken_peers(mender));
    if (can_become_copy(witness) && (!peer || lineup->copies > 2))
        return make_witness_a_copy(mender, witness, NULL, err);
    return peer ? add_member(mender, peer, false, NULL, err)
                : refuse_too_few_servers(mender->census, lineup->copies, copies, err);
}

static int count_witnesses(struct mender *mender, struct error *err)
{
    struct lineup *lineup = &mender->lineup;
    const struct place *witness = find_witness(lineup);
    if (witness && lineup->copies != 2 && count_of(lineup, PLACE_COPY) == lineup->copies)
        return remove_member(mender, witness, err);
    struct peer *peer = place_witness(mender->census, taken_peers(mender));
    if (!witness && lineup->copies == 2 && peer)
        return add_member(mender, peer, true, NULL, err);
    return NOTHING_TO_DO;
}

/* Only a clean volume has recorded for certain that it can do without them. */
static int sweep(struct mender *mender, struct error *err)
{
    struct census *census = mender->census;
    unsigned members = 0, witnesses = 0;
    if (!mender->lineup.is_clean)
        return NOTHING_TO_DO;
    EACH_PLACE (place, &mender->lineup) {
        if (!place->peer) /* One of the JBODs that we see might be this member after all. */
            return NOTHING_TO_DO;
        members |= peer_bit(census, place->peer);
        witnesses |= place->role == PLACE_WITNESS ? peer_bit(census, place->peer) : 0;
    }
    EACH_PEER (peer, census) {
        const struct sighting *sighting = sighting_of(census, mender->volume, peer);
        if (!peer->link || !sighting->has_member)
            continue;
        if (!(members & peer_bit(census, peer)))
            return erase(mender, peer, err);
        if (witnesses & peer_bit(census, peer) && sighting->size > VOLUME_HEADER_SIZE) {
            /* The holder may take a moment to notice, and must not seem clean until it has. */
            int rc = make_afresh(mender, peer, true, err);
            mender->awaited = peer;
            return rc;
        }
    }
    return NOTHING_TO_DO;
}

static int take_step(struct mender *mender, struct error *err)
{
    static int (*const STEPS[])(struct mender *, struct error *) = {
        forget, evacuate, revive, count_copies, count_witnesses, sweep};
    int rc = NOTHING_TO_DO;
    census_update_room(mender->census);
    for (size_t i = 0; rc == NOTHING_TO_DO && i < COUNT_OF(STEPS); i++)
        rc = STEPS[i](mender, err);
    return rc;
}

static int check_is_whole(struct mender *mender, struct error *err)
{
    EACH_PLACE (place, &mender->lineup) {
        if (place->is_active && !is_leaving(mender, place))
            continue;
        if (mender->obstacle.code)
            return FAIL(err, EIO, "%s", mender->obstacle.text);
        if (place->trouble.code)
            return FAIL(err, EIO, "%s%s", place->trouble.text,
                        place->peer
                            ? ""
                            : "; bring that server back, or run 'jbodctl pool replace OLD NEW'");
    }
    return mender->lineup.is_clean ? 0
                                   : FAIL(err, EIO, "it is not clean; see 'jbodctl pool status'");
}

static int mend(struct mender *mender, struct error *err)
{
    for (int steps = 0; steps < MAX_STEPS; steps++) {
        int rc = lineup_await(mender->channel, mender->awaited, &mender->lineup, err);
        mender->awaited = NULL;
        mender->is_misinformed = false;
        /* A change of voters may need a member that the holder is in no hurry to try again. */
        if (rc == EBUSY && mender->lineup.is_changing && !revive(mender, err))
            continue;
        if (rc)
            return rc;
        rc = take_step(mender, err);
        if (mender->is_misinformed) {
            mender->awaited = mender->channel->relay = NULL;
            sleep_ms(MISINFORMED_PAUSE_MS);
        } else if (rc) {
            return rc == NOTHING_TO_DO ? check_is_whole(mender, err) : rc;
        }
    }
    return FAIL(err, EBUSY, "its members keep changing; see whether its servers are sound");
}

int volume_mend(struct channel *channel, const struct mending *mending, struct error *err)
{
    struct mender *mender = calloc(1, sizeof *mender);
    if (!mender)
        return FAIL_MEMORY(err);
    mender->channel = channel;
    mender->census = channel->census;
    mender->volume = channel->volume;
    mender->mending = mending;
    int rc = mend(mender, err);
    free(mender);
    return rc;
}
