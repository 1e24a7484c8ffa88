/* What other processes ask of a supervisor. Each returns once it is done, with `record` afresh. */
#ifndef JBOD_ATTACH_REQUEST_H
#define JBOD_ATTACH_REQUEST_H

#include "attach/record.h"

int request_restart(struct record *record, struct error *err);
/* Gives the device the export's present size. */
int request_resize(struct record *record, struct error *err);

#endif
