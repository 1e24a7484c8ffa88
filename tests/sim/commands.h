/* What jbodctl can ask. Each but the first is the `run` of a struct order. */
#ifndef SIM_COMMANDS_H
#define SIM_COMMANDS_H

#include "nbdkit.h"

void create_array(void);

/* The outcome of command_status, which also checks it. */
extern struct array_report last_status;

int command_status(struct order *order);
int command_fail(struct order *order);
int command_remove(struct order *order);
/* With `other`, it replaces that. */
int command_add(struct order *order);
/* With `other`, it appends that. */
int command_follow(struct order *order);
int command_grow(struct order *order);
/* With `force`, it repairs. Otherwise a mismatch is EILSEQ. */
int command_scrub(struct order *order);

#endif
