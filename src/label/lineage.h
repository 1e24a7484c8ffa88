/* Decides from two labels of one mirror whether a copy is merely behind, or went its own way.
 *
 * One assembly, a run, is the only writer while it lasts, and labels its copies before it changes
 * their data. So a copy has writes of its own only if a run that the newest label does not
 * remember has labelled it, or if it outlived the others. Event counts alone cannot show that. */
#ifndef JBOD_LABEL_LINEAGE_H
#define JBOD_LABEL_LINEAGE_H

#include "label/label.h"

enum lineage {
    LINEAGE_KNOWN,    /* The roster's state for it is right. */
    LINEAGE_SUSPECT,  /* It has nothing of its own, but the bitmap does not cover what it lacks. */
    LINEAGE_DIVERGED, /* It may hold acknowledged writes that no other copy has. */
    LINEAGE_UNLISTED, /* It was removed or replaced, and has nothing of its own. */
};

enum lineage lineage_judge(const struct label *newest, const struct label *other);
/* Makes `label` that of a new run, which descends from the one that it had. */
void lineage_begin_writer(struct label *label, uint64_t writer);
bool label_is_in_sync(const struct label *label);

#endif
