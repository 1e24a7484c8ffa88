/* A plain mirror cannot start without a copy that was in sync: that copy may have gone on alone.
 * A volume with three voters can, because nothing goes on without a majority of them, and any two
 * majorities share a voter. Data still goes to every active copy. Only the label is voted on:
 *
 *  6. A writer starts by having a majority store a term higher than any that they know, and goes on
 *     from their label with the highest term and event count. (array/election.c)
 *  7. A label is recorded only once a majority of the voters that it lists has stored it. With
 *     rule 3, no write is acknowledged without a copy until a majority knows of that. (record.c)
 *  8. A request succeeds only if a majority was within its trust period when the request began or
 *     later. A successor must claim one of those voters, and then waits out the grace. (io.c)
 *  9. Voters come and go one at a time, so that the majorities before and after overlap. The rule
 *     itself is lifted only after both of the last two voters know of the third's leaving.
 *     (voters.c)
 * 10. A voter that is blank or restored may have forgotten a successor, so it returns only after a
 *     majority of the others has stored a label since. (membership.c, voters.c)
 *
 * This file does the counting. A set of members is a mask, with bit i for copies[i]. The caller
 * holds `lock`. */

#include "mirror/internal.h"

unsigned mirror_voters(struct mirror *mirror)
{
    ASSERT_LOCKED(&mirror->lock);
    unsigned voters = 0;
    EACH_COPY (copy, mirror)
        if (copy->listed && copy->entry.votes)
            voters |= copy_bit(mirror, copy);
    return voters;
}

unsigned mirror_live_members(struct mirror *mirror)
{
    ASSERT_LOCKED(&mirror->lock);
    unsigned live = 0;
    EACH_COPY (copy, mirror)
        if ((copy->role != ROLE_ABSENT || copy->is_seated) && block_has(copy->disk, BLOCK_ANSWERS))
            live |= copy_bit(mirror, copy);
    return live;
}

int64_t mirror_majority_trust(struct mirror *mirror)
{
    unsigned voters = mirror_voters(mirror), live = voters & mirror_live_members(mirror);
    int64_t ends[MAX_COPIES] = {0}, latest = 0;
    for (size_t i = 0; i < MAX_COPIES; i++)
        if (live >> i & 1)
            ends[i] = block_trusted_until(mirror->copies[i].disk);
    for (size_t i = 0; i < MAX_COPIES; i++) {
        unsigned as_late = 0;
        for (size_t j = 0; j < MAX_COPIES; j++)
            as_late |= (unsigned)(ends[j] >= ends[i]) << j;
        if (ends[i] > latest && is_majority(voters, as_late))
            latest = ends[i];
    }
    return latest;
}

bool mirror_keeps_majority(struct mirror *mirror, const struct copy *leaver, bool takes_vote)
{
    unsigned others = ~copy_bit(mirror, leaver), voters = mirror_voters(mirror);
    return !mirror->label.needs_majority ||
           is_majority(takes_vote ? voters & others : voters, mirror_live_members(mirror) & others);
}

bool mirror_votes_are_recorded(struct mirror *mirror)
{
    ASSERT_LOCKED(&mirror->lock);
    return mirror->recorded_version >= mirror->votes_version;
}

int mirror_fail_for_minority(struct mirror *mirror, struct error *err)
{
    if (writer_check(mirror->options.writer, err))
        return err->code;
    unsigned away = mirror_voters(mirror) & ~mirror_live_members(mirror);
    error_set(err, ENOTCONN, "the volume has no majority");
    for (size_t i = 0, named = 0; i < MAX_COPIES; i++)
        if (away >> i & 1)
            error_set(err, ENOTCONN, "%s%s %s", err->text, named++ ? "," : " without",
                      mirror->copies[i].entry.address);
    return ENOTCONN;
}
