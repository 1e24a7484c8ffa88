/* How the plugin reaches the operator: the log, with floods turned into counts, and alerts. */
#ifndef JBOD_PLUGIN_REPORT_H
#define JBOD_PLUGIN_REPORT_H

#include "parameters.h"

/* These follow nbdkit's .get_ready, .after_fork and .cleanup. */
int report_prepare(const struct parameters *parameters, struct error *err);
int report_start(struct error *err);
void report_stop(void);

/* A log_sink for changes of state, one for what a client was refused, and an event_sink. */
void report_change(const char *line);
void report_failure(const char *line);
void report_event(enum event event, const char *member);

#endif
