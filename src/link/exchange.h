/* Block requests as messages on a lane. A failure of the lane breaks the link, except that a
 * hurried read that gives up only abandons its lane. */
#ifndef JBOD_LINK_EXCHANGE_H
#define JBOD_LINK_EXCHANGE_H

#include "link/lane.h"
#include "link/link.h"

enum { EXCHANGE_MORE = 1 /* Another follows at once. */, EXCHANGE_TIMED = 2 };

/* Starts the lane's time limits afresh. */
void exchange_arm(struct link *link, struct lane *lane, const struct block_schedule *schedule);
/* The request must fit in one message. */
int exchange_send(struct link *link, struct lane *lane, const struct block_request *request,
                  unsigned how, struct error *err);
int exchange_receive(struct link *link, struct lane *lane, const struct block_request *request,
                     struct error *err);
/* Turns the results of lane_receive into the caller's. */
int exchange_conclude(struct link *link, int rc, int refusal, struct error *err);
/* Does a request of any length, on a lane of its own. */
int exchange_whole(struct link *link, struct lane *lane, const struct block_request *request,
                   struct error *err);

#endif
