/* nbdkit's side of freezing the filesystems that this machine has mounted from it. No call here
 * waits for I/O on the device, except with a time limit. freeze_plan.h has the design. */
#ifndef JBOD_ATTACH_FREEZE_H
#define JBOD_ATTACH_FREEZE_H

#include "util/error.h"
#include "util/log.h"

#include <stdbool.h>

struct freeze;

/* `supervisor_path` is NULL unless the device is jbodctl's. Then this also sees to a freeze that
 * the last nbdkit has left. It may start a thread. */
int freeze_open(const char *supervisor_path, log_sink log, struct freeze **freeze,
                struct error *err);
/* As `freeze` and `thaw` of a struct control_subject. */
int freeze_begin(struct freeze *freeze, bool *is_frozen, struct error *err);
int freeze_end(struct freeze *freeze, struct error *err);
/* Ends every wait in those two, since the I/O that they wait for may need the next nbdkit. */
void freeze_interrupt(struct freeze *freeze);
/* Both accept NULL. */
void freeze_close(struct freeze *freeze);

#endif
