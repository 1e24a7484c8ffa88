/* Runs the on-event= program for the troubles that leave no nbdkit to do so. */
#ifndef JBOD_ATTACH_ALARM_H
#define JBOD_ATTACH_ALARM_H

#include "attach/record.h"
#include "control/alerts.h"

struct alarm {
    struct alerts *alerts; /* NULL without a program. */
    bool is_raised;
};

/* `program` may be NULL. */
int alarm_open(struct alarm *alarm, const char *program, const struct record *record, log_sink log,
               struct error *err);
/* Tells "failed". */
void alarm_raise(struct alarm *alarm);
/* If it was raised, tells "clean", unless the new nbdkit has another state to tell. */
void alarm_clear(struct alarm *alarm, const struct record *record);
void alarm_close(struct alarm *alarm);

#endif
