#include "array/lineage.h"

bool label_is_in_sync(const struct label *label)
{
    const struct roster_entry *self = label_find(label, &label->member);
    return self && self->state == COPY_IN_SYNC;
}

/* Whether every write that `other` took also went to a copy that is still a member. */
static bool shares_a_copy(const struct label *newest, const struct label *other)
{
    for (size_t i = 0; i < other->roster_size; i++)
        if (other->roster[i].state == COPY_IN_SYNC && label_find(newest, &other->roster[i].member))
            return true;
    return false;
}

enum lineage lineage_judge(const struct label *newest, const struct label *other)
{
    const struct roster_entry *entry = label_find(newest, &other->member);
    if (!entry)
        return label_is_in_sync(other) && !shares_a_copy(newest, other) ? LINEAGE_DIVERGED
                                                                        : LINEAGE_UNLISTED;
    if (other->events > newest->events ||
        (other->run != entry->seen_run && other->run != entry->tried_run))
        return label_is_in_sync(other) ? LINEAGE_DIVERGED : LINEAGE_SUSPECT;
    /* Older than it was known to be: it has been restored from a backup. */
    return other->events < entry->seen_events ? LINEAGE_SUSPECT : LINEAGE_KNOWN;
}
