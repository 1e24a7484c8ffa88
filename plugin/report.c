#include "report.h"

#include "control/alerts.h"

#include <nbdkit-plugin.h>
#include <stdio.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

static struct log_limiter changes, failures;
static struct alerts *alerts;

/* nbdkit can log only errors and debug lines, and a change of state is neither. In the background
 * it points stderr at /dev/null and uses syslog, so this does too. */
static void print_change(const char *line)
{
    struct stat null, actual;
    if (stat("/dev/null", &null) == 0 && fstat(STDERR_FILENO, &actual) == 0 &&
        S_ISCHR(actual.st_mode) && actual.st_rdev == null.st_rdev)
        syslog(LOG_DAEMON | LOG_WARNING, "jbod: %s", line);
    else
        fprintf(stderr, "nbdkit: jbod: %s\n", line);
}

static void print_failure(const char *line)
{
    nbdkit_error("%s", line);
}

void report_change(const char *line)
{
    if (!log_limited(&changes, line))
        nbdkit_debug("%s", line);
}

void report_failure(const char *line)
{
    if (!log_limited(&failures, line))
        nbdkit_debug("%s", line);
}

void report_event(enum event event, const char *member)
{
    if (alerts)
        alerts_raise(alerts, event, member);
}

int report_prepare(const struct parameters *parameters, struct error *err)
{
    log_limiter_init(&changes, print_change);
    log_limiter_init(&failures, print_failure);
    if (!parameters->on_event)
        return 0;
    return alerts_open(parameters->on_event, parameters->control_path, report_change, &alerts, err);
}

int report_start(struct error *err)
{
    if (log_limiter_start(&changes, err) || log_limiter_start(&failures, err))
        return err->code;
    return alerts ? alerts_start(alerts, err) : 0;
}

void report_stop(void)
{
    alerts_close(alerts);
    alerts = NULL;
    log_limiter_stop(&failures);
    log_limiter_stop(&changes);
}
