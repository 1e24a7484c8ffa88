/* An operator who does what the product's messages say, and checks that they had reason to. */
#ifndef SIM_OPERATOR_H
#define SIM_OPERATOR_H

#include "cluster.h"

/* Starts nbdkit, heeding the last refusal. If `bold`, that may mean accepting a loss. */
struct nbdkit *operator_start(unsigned slot, bool bold);
/* Ends every fault. Leaves one writer, cluster.newest, with a clean array, or fails the schedule.
 */
void operator_settle(void);
/* Whether every member but `except` is known to be well and in sync. */
bool others_are_sound(const struct jbod *except);

#endif
