/* What a volume's holder asks of the supervisor= that has the kernel's device. */
#ifndef JBOD_PLUGIN_SUPERVISOR_H
#define JBOD_PLUGIN_SUPERVISOR_H

#include "export.h"

/* The `resize_device` of a struct control_subject. `export` is a struct export. */
int supervisor_resize(void *export, struct error *err);

#endif
