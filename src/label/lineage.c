#include "label/lineage.h"

bool label_is_in_sync(const struct label *label)
{
    const struct roster_entry *self = label_find(label, &label->member);
    return self && self->state == COPY_IN_SYNC;
}

/* Every write that `other` took went to all the copies that it lists as in sync. One of them must
 * be in sync still, or have been seen with a label at least as new. */
static bool has_passed_on_its_writes(const struct label *newest, const struct label *other)
{
    for (size_t i = 0; i < other->roster_size; i++) {
        const struct roster_entry *heir = label_find(newest, &other->roster[i].member);
        if (other->roster[i].state == COPY_IN_SYNC && heir &&
            (heir->state == COPY_IN_SYNC || heir->seen_events >= other->events))
            return true;
    }
    return false;
}

enum lineage lineage_judge(const struct label *newest, const struct label *other)
{
    if (label_is_in_sync(other) && !has_passed_on_its_writes(newest, other))
        return LINEAGE_DIVERGED;
    const struct roster_entry *entry = label_find(newest, &other->member);
    if (!entry)
        return LINEAGE_UNLISTED;
    if (other->events > newest->events ||
        (other->run != entry->seen_run && other->run != entry->tried_run))
        return label_is_in_sync(other) ? LINEAGE_DIVERGED : LINEAGE_SUSPECT;
    /* Older than it was known to be: it has been restored from a backup. */
    return other->events < entry->seen_events ? LINEAGE_SUSPECT : LINEAGE_KNOWN;
}
