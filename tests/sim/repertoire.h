/* The kinds of step that one schedule takes, and how often. */
#ifndef SIM_REPERTOIRE_H
#define SIM_REPERTOIRE_H

#include "steps.h"

/* `without` lists the names of steps to leave out, between commas. */
void repertoire_leave_out(const char *without);
/* `tables` ends with NULL. */
void repertoire_choose(const struct step *const *tables);
void repertoire_take_step(void);

#endif
