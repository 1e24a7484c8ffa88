/* After damage to the disks: a scrub must heal every block that had a good copy, and a write must
 * cure the rest. */
#ifndef SIM_REPAIR_H
#define SIM_REPAIR_H

#include <stdbool.h>

/* Only the writes. */
void repair_lost_blocks(void);
/* For a clean array. Returns whether there was any damage. */
bool repair_damage(void);

#endif
