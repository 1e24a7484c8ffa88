/* Processes that read a snapshot, as `volume=NAME@SNAP` and the backup commands do. Whatever they
 * are given must be right. */
#ifndef SIM_SNAPSHOTS_READERS_H
#define SIM_SNAPSHOTS_READERS_H

#include "../pool/jbodctl.h"
#include "history.h"

struct reading {
    struct sim_snapshot *snapshot;
    /* Reads each copy on its own. The job fails unless all that the volume should have are whole.
     */
    bool each_copy;
    bool lists_changes; /* From nothing, and from each of the volume's other snapshots. */
    int64_t duration;   /* It keeps reading for so long. */
};

struct job *start_reading(struct reading reading);

#endif
