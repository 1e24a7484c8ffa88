#include "volume/vacancy.h"

enum { HEAD_START_MS = 800 };

/* Each set has bit i for outline.members[i]. */
struct roll {
    unsigned voters, in_sync, unreachable;
    unsigned sound; /* It answers, and is neither blank nor restored. */
    unsigned held;
    const char *holders[MAX_COPIES];
};

static struct roll call_roll(struct census *census, struct volume *volume)
{
    struct roll roll = {0};
    for (size_t i = 0; i < volume->outline.count; i++) {
        const struct outline_member *member = &volume->outline.members[i];
        const struct peer *peer = census_peer_of(census, volume, member);
        const struct sighting *sighting = peer ? sighting_of(census, volume, peer) : NULL;
        roll.voters |= (unsigned)member->votes << i;
        roll.in_sync |= (unsigned)(member->state == COPY_IN_SYNC) << i;
        roll.unreachable |= (unsigned)!peer << i;
        roll.holders[i] = sighting ? sighting->holder : "";
        roll.held |= (unsigned)(*roll.holders[i] != 0) << i;
        /* A holder's labels change while the servers are asked, so they may look restored. */
        if (sighting && id_equal(&sighting->member, &member->member) &&
            (*sighting->holder || sighting->events >= member->seen_events))
            roll.sound |= 1U << i;
    }
    return roll;
}

static bool can_start_with(const struct roll *roll, unsigned members)
{
    return is_majority(roll->voters, members & roll->sound) &&
           members & roll->sound & roll->in_sync;
}

/* A server that does not answer this host may well answer a holder. */
static bool may_some_holder_serve(const struct roll *roll, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        unsigned own = roll->unreachable;
        for (size_t j = 0; j < count; j++)
            if (roll->sound >> j & 1 && strcmp(roll->holders[i], roll->holders[j]) == 0)
                own |= 1U << j;
        if (*roll->holders[i] && is_majority(roll->voters, own))
            return true;
    }
    return false;
}

enum verdict { VACANT, HELD, BLOCKED };

/* A writer in a minority acknowledges nothing, yet keeps its claims. That blocks a start which
 * needs one of those members. */
static enum verdict judge(struct census *census, struct volume *volume)
{
    if (!census_peer_with_holder(census, volume))
        return VACANT;
    if (!volume->outline.needs_majority)
        return HELD;
    struct roll roll = call_roll(census, volume);
    if (can_start_with(&roll, ~roll.held))
        return VACANT;
    if (may_some_holder_serve(&roll, volume->outline.count))
        return HELD;
    return can_start_with(&roll, ~0U) ? BLOCKED : HELD;
}

bool vacancy_is_blocked(struct census *census, struct volume *volume)
{
    return judge(census, volume) == BLOCKED;
}

/* A holder whose servers have restarted, or whose network has faltered, tries again at least every
 * half second. A standby would take the volume from it half of the time, so it hangs back for
 * longer than that. This costs no time after a real death, since the grace lasts longer still.
 * A holder that has announced a restart gets the whole lease. */
static int give_holder_a_head_start(struct census *census, struct volume *volume, struct error *err)
{
    const struct outline *outline = &volume->outline;
    unsigned voters = 0, quiet = 0, recent = 0;
    for (size_t i = 0; i < outline->count; i++) {
        const struct peer *peer = census_peer_of(census, volume, &outline->members[i]);
        const struct sighting *sighting = peer ? sighting_of(census, volume, peer) : NULL;
        voters |= (unsigned)outline->members[i].votes << i;
        if (!sighting || !sighting->has_member || *sighting->holder)
            continue;
        int64_t head_start_ms = outline->is_restarting ? peer->lease_ms : HEAD_START_MS;
        *(sighting->silent_ms < head_start_ms ? &recent : &quiet) |= 1U << i;
    }
    if (outline->is_closed || !recent || (outline->needs_majority && is_majority(voters, quiet)))
        return 0;
    return FAIL(err, EAGAIN, "its last holder may be reconnecting");
}

static int expel_holders(struct census *census, struct volume *volume, struct error *err)
{
    EACH_PEER (peer, census) {
        const char *holder = sighting_of(census, volume, peer)->holder;
        if (*holder && peer_call(peer, pool_request("expel", &volume->id), NULL, err))
            return FAIL(err, EBUSY,
                        "%s has lost its majority, but holds a member that a start needs; stop "
                        "it, or have an admin run 'jbodctl volume release --force'",
                        holder);
    }
    return 0;
}

int vacancy_ensure(struct census *census, struct volume *volume, bool is_standby, struct error *err)
{
    enum verdict verdict = judge(census, volume);
    if (verdict == BLOCKED) { /* A writer that is just starting looks the same for a moment. */
        sleep_ms(HEAD_START_MS);
        if (census_refresh(census, volume, err))
            return err->code;
        verdict = judge(census, volume);
    }
    /* A claim on one free member could keep a live holder from getting it back. */
    if (verdict == HELD)
        return FAIL(err, EBUSY, "it is attached by %s; detach it there first",
                    sighting_of(census, volume, census_peer_with_holder(census, volume))->holder);
    if (is_standby && give_holder_a_head_start(census, volume, err))
        return err->code;
    return verdict == BLOCKED ? expel_holders(census, volume, err) : 0;
}
