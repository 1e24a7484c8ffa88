/* Freeing a device. None of this needs the supervisor to be alive. */
#ifndef JBOD_ATTACH_DETACH_H
#define JBOD_ATTACH_DETACH_H

#include "attach/record.h"
#include "util/log.h"

/* Makes a supervisor disconnect its device and exit, whoever is using it. */
#define SIGNAL_ABANDON SIGUSR1
/* How long a forced end waits for nbdkit's last flush. */
enum { FORCED_PATIENCE_MS = 3000 };

/* Gives EBUSY and names the user, if one can be seen. */
int detach_check_unused(const struct record *record, struct error *err);
/* Flushes and disconnects a device that nothing uses. Its supervisor then ends by itself. */
int detach_release(const struct record *record, struct error *err);
/* Ends nbdkit, with SIGKILL at `deadline`, and fails the device if it is still connected. */
int detach_disconnect(const struct record *record, int64_t deadline, struct error *err);

/* These also wait for the processes to end, and remove every trace. */
int detach(const struct record *record, struct error *err);
int detach_by_force(const struct record *record, log_sink warn, struct error *err);
void detach_standby(const struct record *record);

/* record_create, after clearing away a dead attachment that had the name. */
int detach_claim_folder(const char *name, struct record *record, struct error *err);
/* record_remove, under the lock. */
void detach_remove_folder(const struct record *record);

#endif
