/* Serves the control socket: one request on each connection, for the socket's owner only. */
#ifndef JBOD_CONTROL_SERVICE_H
#define JBOD_CONTROL_SERVICE_H

#include "control/execute.h"

struct control_service;

/* Binds, taking over a dead process's socket. No thread runs until it is started. */
int control_service_open(const char *path, struct control_service **service, struct error *err);
int control_service_start(struct control_service *service, const struct control_subject *subject,
                          struct error *err);
void control_service_close(struct control_service *service);

#endif
