/* What the plugin exports: a stack, with the embedded JBOD and control socket that it may need. */
#ifndef JBOD_PLUGIN_EXPORT_H
#define JBOD_PLUGIN_EXPORT_H

#include "attach/freeze.h"
#include "control/service.h"
#include "parameters.h"
#include "server/server.h"
#include "volume/mailbox.h"

struct export
{
    struct parameters parameters;
    struct server *embedded;
    struct stack *stack;
    struct block *snapshots; /* With snapshot-dir=, the top of the stack's device. */
    struct control_service *control;
    struct mailbox *mailbox; /* For a volume, as is the next. */
    struct freeze *freeze;
    atomic_uint connections;
    atomic_bool is_releasing; /* It takes no new connection; see release.h. */
};

/* These follow nbdkit's .get_ready, .after_fork and .cleanup. */
int export_prepare(struct export *export, struct error *err);
int export_start(struct export *export, struct error *err);
void export_stop(struct export *export);

#endif
