/* What the director of snapshots can do next. */
#ifndef SIM_SNAPSHOTS_STEPS_H
#define SIM_SNAPSHOTS_STEPS_H

#include "../steps.h"

#include <stdint.h>

/* steps.c: single commands and faults, in any state. */
extern const struct step SINGLE_STEPS[];
/* scenes.c: series that chance would seldom play. Each begins with all well. */
extern const struct step SCENES[];

/* Of each volume that is created in the first pool. */
extern uint32_t planned_copies;

#endif
