#include "label/lineage.h"

bool label_is_in_sync(const struct label *label)
{
    const struct roster_entry *self = label_find(label, &label->member);
    return self && self->state == COPY_IN_SYNC;
}

/* Whether the label that `writer` wrote with the count `events` is one that led to `newest`. */
static bool is_in_history(const struct label *newest, uint64_t writer, uint64_t events)
{
    bool found = writer == newest->writer && events <= newest->events;
    for (size_t i = 0; i < MAX_ANCESTORS; i++)
        found |= writer == newest->ancestors[i].writer && events <= newest->ancestors[i].events;
    return found;
}

/* `copy` is an entry in the roster of a returning member, B, and describes another copy, A. This
 * asks whether A was restored and then started without B. For example, B saw A at count 50 of some
 * writer, but the history in `newest` leaves that writer at count 40. */
static bool was_restored(const struct label *newest, const struct roster_entry *copy)
{
    return copy->seen_writer && is_in_history(newest, copy->seen_writer, 0) &&
           !is_in_history(newest, copy->seen_writer, copy->seen_events);
}

/* Whether every write that the copy with the label `other` took is also in the mirror that
 * `newest` describes. Each such write went to all the copies that `other` lists as in sync. So
 * it is enough that one of those is still in sync, or was seen with a label at least as new,
 * unless that one has been restored since. */
static bool has_passed_on_its_writes(const struct label *newest, const struct label *other)
{
    for (size_t i = 0; i < other->roster_size; i++) {
        const struct roster_entry *entry = label_find(newest, &other->roster[i].member);
        if (other->roster[i].state == COPY_IN_SYNC && entry &&
            !was_restored(newest, &other->roster[i]) &&
            (entry->state == COPY_IN_SYNC || entry->seen_events >= other->events))
            return true;
    }
    return false;
}

/* Whether `other` is the first label of a writer that got no further. A writer labels its copies
 * twice before it serves a request, so such a writer changed no data. */
static bool is_unfinished_start(const struct label *newest, const struct label *other)
{
    const struct ancestor *parent = &other->ancestors[0];
    bool is_first = parent->writer && is_in_history(newest, parent->writer, parent->events);
    for (size_t i = 0; i < other->roster_size; i++)
        is_first &= other->roster[i].seen_writer != other->writer;
    return is_first;
}

static bool is_in_roster(const struct label *label, uint64_t writer)
{
    for (size_t i = 0; writer && i < label->roster_size; i++)
        if (label->roster[i].seen_writer == writer || label->roster[i].tried_writer == writer)
            return true;
    return false;
}

/* The history is short, so the oldest writer makes way for the new one. A writer under whom some
 * copy was last seen stays, however long that copy is away: was_restored needs it on its return. */
void lineage_begin_writer(struct label *label, uint64_t writer)
{
    if (label->writer == writer)
        return;
    _Static_assert(MAX_ANCESTORS > 2 * MAX_COPIES, "some writer is in no roster entry");
    size_t leaver = MAX_ANCESTORS - 1;
    while (leaver && is_in_roster(label, label->ancestors[leaver].writer))
        leaver--;
    memmove(label->ancestors + 1, label->ancestors, leaver * sizeof *label->ancestors);
    label->ancestors[0] = (struct ancestor){label->writer, label->events};
    label->writer = writer;
}

/* Under the majority rule a writer that the newest label does not follow from was in a minority,
 * and acknowledged nothing. So no member has diverged, whoever labelled it last. */
static enum lineage judge_voter(const struct label *newest, const struct label *other)
{
    const struct roster_entry *entry = label_find(newest, &other->member);
    if (!entry)
        return LINEAGE_UNLISTED;
    return other->events < entry->seen_events ? LINEAGE_RESTORED : LINEAGE_KNOWN;
}

/* Whether `other` is a voter that was removed before the rule was lifted. A majority agreed to
 * that, so it is judged by the rule too. A salvaged copy has a new id, and is not in its roster. */
static bool has_left_under_the_rule(const struct label *newest, const struct label *other)
{
    bool knows_a_member = false;
    for (size_t i = 0; i < newest->roster_size; i++)
        knows_a_member |= label_find(other, &newest->roster[i].member) != NULL;
    return knows_a_member && !label_find(newest, &other->member) && other->term <= newest->term;
}

enum lineage lineage_judge(const struct label *newest, const struct label *other)
{
    if (other->needs_majority && (newest->needs_majority || has_left_under_the_rule(newest, other)))
        return judge_voter(newest, other);
    bool may_have_own_writes =
        label_is_in_sync(other) && !is_in_history(newest, other->writer, other->events);
    if (may_have_own_writes && !has_passed_on_its_writes(newest, other))
        return LINEAGE_DIVERGED;
    const struct roster_entry *entry = label_find(newest, &other->member);
    if (!entry)
        return LINEAGE_UNLISTED;
    bool has_expected_writer =
        other->writer == entry->seen_writer || other->writer == entry->tried_writer;
    if (other->events > newest->events || !has_expected_writer) {
        if (may_have_own_writes && !is_unfinished_start(newest, other))
            return LINEAGE_DIVERGED;
        return LINEAGE_RESTORED;
    }
    /* A copy whose label is older than the roster has seen it to be was restored. */
    return other->events < entry->seen_events ? LINEAGE_RESTORED : LINEAGE_KNOWN;
}
