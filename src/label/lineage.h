/* Decides, from two labels of one mirror, whether a copy is merely old or has diverged.
 *
 * An old copy, stale or restored, may be overwritten. A copy with acknowledged writes of its own
 * must not be. The event count, which rises with each label, cannot tell the two apart:
 *
 *     old         A: w1 --- w2 (count 30)        diverged    A: w1 --- w2 (count 30)
 *                 B: w1 (count 10)                           B: w1 --- w3 (count 20)
 *
 * B has the lower count both times, but on the right it served writer w3 without A. So each
 * label also names its writer, and its history: the writers before it, and the count at which
 * each was left. A writer labels each copy at its start, before its first write to it. A copy can
 * therefore have writes of its own only if its label is not in the newest label's history: either
 * an unknown writer labelled it, or a known one went on with it after losing the other copies. */
#ifndef JBOD_LABEL_LINEAGE_H
#define JBOD_LABEL_LINEAGE_H

#include "label/label.h"

enum lineage {
    LINEAGE_KNOWN, /* The newest roster is right about it: in sync, stale or empty. */
    /* The copy has no writes of its own, but may lack more than the bitmap says, for example
     * because it was restored. It must be compared in full. */
    LINEAGE_RESTORED,
    LINEAGE_DIVERGED, /* It may hold acknowledged writes that no other copy has. */
    LINEAGE_UNLISTED, /* It was removed or replaced, and has nothing of its own. */
};

/* Judges the copy whose label is `other`. `newest` is the label that the mirror starts from. */
enum lineage lineage_judge(const struct label *newest, const struct label *other);
/* Gives `label` to a new writer, and moves the writer that it had into its history. */
void lineage_begin_writer(struct label *label, uint64_t writer);
/* Whether the label's roster calls the label's own member in sync. */
bool label_is_in_sync(const struct label *label);

#endif
