/* The asking end of a socket that gives one answer to one request, as a plugin's and a supervisor's
 * do. */
#ifndef JBOD_CONTROL_CLIENT_H
#define JBOD_CONTROL_CLIENT_H

#include "control/message.h"

/* Releases `request`; the caller releases `result`. A `patience_ms` of 0 is unlimited. A refusal
 * gives EIO. */
int control_ask(const char *path, json_object *request, int64_t patience_ms, json_object **result,
                struct error *err);

#endif
