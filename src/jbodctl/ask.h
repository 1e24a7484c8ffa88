/* Talks to a running plugin, through its control socket. */
#ifndef JBOD_JBODCTL_ASK_H
#define JBOD_JBODCTL_ASK_H

#include "control/message.h"
#include "jbodctl/commands.h"

enum { EXIT_UNHEALTHY = 1, EXIT_ARRAY_FAILED = 2, EXIT_UNKNOWN = 4 };

int try_asking(const struct invocation *invocation, const struct control_request *request,
               json_object **result, struct error *err);
/* These two exit with a message if the plugin refuses or cannot be reached. */
json_object *ask(const struct invocation *invocation, const struct control_request *request);
json_object *ask_status(const struct invocation *invocation);

/* `object` is a status, or one of its members. */
bool is_in_state(json_object *object, const char *state);
/* Returns the exit status that goes with `status`, and releases it. */
int health_of(json_object *status);

#endif
