#include "array/lineage.h"

bool label_is_in_sync(const struct label *label)
{
    const struct roster_entry *self = label_find(label, &label->member);
    return self && self->state == COPY_IN_SYNC;
}

enum lineage lineage_judge(const struct label *newest, const struct label *other)
{
    const struct roster_entry *entry = label_find(newest, &other->member);
    if (!entry)
        return LINEAGE_UNLISTED;
    if (other->events > newest->events ||
        (other->run != entry->seen_run && other->run != entry->tried_run))
        return label_is_in_sync(other) ? LINEAGE_DIVERGED : LINEAGE_SUSPECT;
    /* Older than it was known to be: it has been restored from a backup. */
    return other->events < entry->seen_events ? LINEAGE_SUSPECT : LINEAGE_KNOWN;
}
