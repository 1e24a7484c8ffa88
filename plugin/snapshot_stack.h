/* The stack of volume=NAME@SNAP, which reads one snapshot of a pool's volume. */
#ifndef JBOD_PLUGIN_SNAPSHOT_STACK_H
#define JBOD_PLUGIN_SNAPSHOT_STACK_H

#include "parameters.h"

/* A new nbdkit that resumes goes by the id in its handover file, since the name may be another
 * snapshot's by now. */
int snapshot_stack_open(const struct parameters *parameters, struct stack **stack,
                        struct error *err);

#endif
