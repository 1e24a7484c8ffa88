/* What the plugin does when an operator, on any host, asks it to let go of its volume. */
#ifndef JBOD_PLUGIN_RELEASE_H
#define JBOD_PLUGIN_RELEASE_H

#include "export.h"

/* The `release` of a struct control_subject. `export` is a struct export. */
int release_volume(void *export, bool force, struct error *err);

#endif
