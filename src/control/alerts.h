/* Runs the operator's program for each event, as PROGRAM EVENT MEMBER, and never waits for it. */
#ifndef JBOD_CONTROL_ALERTS_H
#define JBOD_CONTROL_ALERTS_H

#include "util/event.h"
#include "util/log.h"

struct alerts;

int alerts_check_program(const char *program, struct error *err);
/* `control_path`, which may be NULL, becomes the program's $JBOD_CONTROL. Events wait until the
 * start, so the process may fork in between. */
int alerts_open(const char *program, const char *control_path, log_sink log, struct alerts **alerts,
                struct error *err);
int alerts_start(struct alerts *alerts, struct error *err);
/* Fit to be called from an event_sink. */
void alerts_raise(struct alerts *alerts, enum event event, const char *member);
/* Gives the events that are left a few seconds, whether or not it was started. */
void alerts_close(struct alerts *alerts);

#endif
