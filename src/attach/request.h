/* Both ends of the supervisor's socket, which carries one JSON request on each connection. */
#ifndef JBOD_ATTACH_REQUEST_H
#define JBOD_ATTACH_REQUEST_H

#include "attach/record.h"

/* These return once it is done, with `record` afresh. */
int request_restart(struct record *record, struct error *err);
/* Gives the device the export's present size. */
int request_resize(struct record *record, struct error *err);

int request_listen(const struct record *record, int *listener, struct error *err);

struct order {
    const char *command; /* "restart", "resize" or "release". */
    bool force;
    int caller; /* The connection. */
};

/* `execute` need only begin a restart. It gives EINPROGRESS if it has forked a process that will
 * call request_conclude. */
void request_answer(int listener, const struct record *record,
                    int (*execute)(void *context, const struct order *order, struct error *err),
                    void *context);
/* `refusal` is NULL for success. */
void request_conclude(int caller, const struct error *refusal);

#endif
