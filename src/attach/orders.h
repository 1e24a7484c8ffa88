/* What the supervisor does when an operator asks it to restart nbdkit, or to grow or release the
 * device. */
#ifndef JBOD_ATTACH_ORDERS_H
#define JBOD_ATTACH_ORDERS_H

#include "attach/lifecycle.h"
#include "attach/request.h"

/* Begins a restart, in SERVING. It changes nothing unless the old nbdkit has nothing left to lose
 * and the new one loads. */
int orders_restart(struct supervisor *self, struct error *err);
/* Gives the device the export's size, in SERVING. */
int orders_resize(struct supervisor *self, struct error *err);
/* For request_answer. `context` is the supervisor. */
int orders_execute(void *context, const struct order *order, struct error *err);

#endif
