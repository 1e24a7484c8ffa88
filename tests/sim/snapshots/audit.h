/* What must hold for snapshots once the faults have ended. */
#ifndef SIM_SNAPSHOTS_AUDIT_H
#define SIM_SNAPSHOTS_AUDIT_H

#include "history.h"

/* Rot on one server is no fault while each block has another copy. After any other fault that copy
 * may be gone, and so reads may fail, until a scrub passes. */
extern bool has_rot;

/* Ends the faults. One `pool repair` must make every volume clean, and then nothing is in doubt. */
void audit_settle(void);
/* Every snapshot of the volume on each copy, and its lists of changes. */
void audit_snapshots(struct sim_volume *volume);
/* Through its holder, or through one that is started for this. */
void audit_head(struct sim_volume *volume);
/* Reads everything, perhaps after a power cut. Then deletes it all, and no room may stay taken. */
void audit_everything(void);

#endif
