/* The process that keeps one device connected to one nbdkit after another. */
#ifndef JBOD_ATTACH_SUPERVISOR_H
#define JBOD_ATTACH_SUPERVISOR_H

#include "attach/command.h"
#include "util/log.h"

struct supervisor_hooks {
    log_sink log;
    /* The device is usable. A failure undoes the attachment. */
    int (*announce)(const char *path, struct error *err);
    /* Until then, an error on this descriptor, if it is not -1, undoes it too. */
    int caller;
};

/* Attaches, and returns once the device is detached. It takes over the signals, the children and
 * the directory of the process. A failure to attach leaves nothing behind. */
int supervise(const struct attach_options *options, const struct supervisor_hooks *hooks,
              struct error *err);

#endif
