#include "label/lineage.h"

bool label_is_in_sync(const struct label *label)
{
    const struct roster_entry *self = label_find(label, &label->member);
    return self && self->state == COPY_IN_SYNC;
}

/* Whether that label is one of those that led to `newest`. */
static bool is_in_history(const struct label *newest, uint64_t writer, uint64_t events)
{
    bool found = writer == newest->writer && events <= newest->events;
    for (size_t i = 0; i < MAX_ANCESTORS; i++)
        found |= writer == newest->ancestors[i].writer && events <= newest->ancestors[i].events;
    return found;
}

/* Whether `newest` grew from an earlier label than the copy is known to have had. */
static bool was_restored(const struct label *newest, const struct roster_entry *copy)
{
    return copy->seen_writer && is_in_history(newest, copy->seen_writer, 0) &&
           !is_in_history(newest, copy->seen_writer, copy->seen_events);
}

/* Every write that `other` took went to all the copies that it lists as in sync. One of them must
 * be in sync still, or have been seen with a label at least as new, and not have gone back. */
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

/* A run labels its copies twice before it serves, so one that left only its first wrote no data. */
static bool is_unfinished_start(const struct label *newest, const struct label *other)
{
    const struct ancestor *parent = &other->ancestors[0];
    bool is_first = parent->writer && is_in_history(newest, parent->writer, parent->events);
    for (size_t i = 0; i < other->roster_size; i++)
        is_first &= other->roster[i].seen_writer != other->writer;
    return is_first;
}

void lineage_begin_writer(struct label *label, uint64_t writer)
{
    if (label->writer == writer)
        return;
    memmove(label->ancestors + 1, label->ancestors, (MAX_ANCESTORS - 1) * sizeof *label->ancestors);
    label->ancestors[0] = (struct ancestor){label->writer, label->events};
    label->writer = writer;
}

enum lineage lineage_judge(const struct label *newest, const struct label *other)
{
    bool may_have_own_writes =
        label_is_in_sync(other) && !is_in_history(newest, other->writer, other->events);
    if (may_have_own_writes && !has_passed_on_its_writes(newest, other))
        return LINEAGE_DIVERGED;
    const struct roster_entry *entry = label_find(newest, &other->member);
    if (!entry)
        return LINEAGE_UNLISTED;
    if (other->events > newest->events ||
        (other->writer != entry->seen_writer && other->writer != entry->tried_writer))
        return may_have_own_writes && !is_unfinished_start(newest, other) ? LINEAGE_DIVERGED
                                                                          : LINEAGE_SUSPECT;
    /* Older than it was known to be: it has been restored from a backup. */
    return other->events < entry->seen_events ? LINEAGE_SUSPECT : LINEAGE_KNOWN;
}
