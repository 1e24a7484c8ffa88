/* What a volume's holder asks of the supervisor= that has the kernel's device. */
#ifndef JBOD_PLUGIN_SUPERVISOR_H
#define JBOD_PLUGIN_SUPERVISOR_H

#include "export.h"

/* The `resize_device` of a struct control_subject. `export` is a struct export. */
int supervisor_resize(void *export, struct error *err);
/* Returns once the device is disconnected, or about to be by force. The supervisor then ends this
 * process. Gives EIO if it refuses. */
int supervisor_release(const struct export *export, bool force, struct error *err);

#endif
