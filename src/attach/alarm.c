#include "attach/alarm.h"

#include "attach/client.h"

#include <string.h>

int alarm_open(struct alarm *alarm, const char *program, const struct record *record, log_sink log,
               struct error *err)
{
    if (!program)
        return 0;
    int rc = alerts_open(program, record->control.text, log, &alarm->alerts, err);
    return rc ? rc : alerts_start(alarm->alerts, err);
}

void alarm_raise(struct alarm *alarm)
{
    if (!alarm->alerts)
        return;
    alarm->is_raised = true;
    alerts_raise(alarm->alerts, EVENT_FAILED, "");
}

void alarm_clear(struct alarm *alarm, const struct record *record)
{
    if (!alarm->is_raised)
        return;
    alarm->is_raised = false;
    json_object *status;
    struct error ignored;
    client_get_status(record, &status, &ignored);
    if (strcmp(json_text(status, "state"), "clean") == 0)
        alerts_raise(alarm->alerts, EVENT_CLEAN, "");
    json_object_put(status);
}

void alarm_close(struct alarm *alarm)
{
    alerts_close(alarm->alerts);
}
