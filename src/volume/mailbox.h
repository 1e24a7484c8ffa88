/* The holder's end of pool/relay.c: it fetches the calls that servers announce, carries them out,
 * and sends back what they say. */
#ifndef JBOD_VOLUME_MAILBOX_H
#define JBOD_VOLUME_MAILBOX_H

#include "control/execute.h"

struct mailbox;

/* Call it before the subject's stack is started. */
int mailbox_open(const struct control_subject *subject, struct mailbox **mailbox,
                 struct error *err);
/* Interrupts the calls under way, and takes no more. It comes before the stack is finished. */
void mailbox_stop(struct mailbox *mailbox);
/* This comes after the stack is closed, since its remotes announce calls until then. Both accept
 * NULL. */
void mailbox_close(struct mailbox *mailbox);

#endif
