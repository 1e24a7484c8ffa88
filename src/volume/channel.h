/* A way to give a volume the control socket's requests, whether it is attached or not. If it has a
 * holder, a server relays them. Otherwise this process becomes the holder, and runs the same code.
 * When a holder goes away in mid-command, the channel finds the next way by itself. */
#ifndef JBOD_VOLUME_CHANNEL_H
#define JBOD_VOLUME_CHANNEL_H

#include "volume/mailbox.h"
#include "volume/open.h"

struct channel {
    struct census *census;
    struct volume *volume;
    bool degraded;     /* If this process must open the volume: as the plugin's parameter. */
    bool is_impatient; /* It does not wait for a writer that has lost its claim to return. */

    bool is_filling; /* The volume is a draft; see draft.h. */
    /* The rest starts as zeros. */
    struct peer *relay;
    struct stack_options options;
    struct stack *stack;
    struct mailbox *mailbox;
    bool was_repeated; /* The last request lost its answer, and was sent again. */
};

/* A request may be carried out twice if its holder dies. `result` is optional. Findings and
 * progress go to the census's observer. */
int channel_ask(struct channel *channel, const struct control_request *request,
                json_object **result, struct error *err);
/* Makes this process the holder, so that `channel->stack` can be used. Fails with EBUSY if the
 * volume is attached. */
int channel_hold(struct channel *channel, struct error *err);
/* Lets go of the volume, if this process holds it. */
void channel_close(struct channel *channel);

/* Whether the last writer may yet come back: it did not stop in good order, and its lease has not
 * run out. A new nbdkit may be starting under a mounted device, or a server may have restarted. */
bool volume_awaits_holder(struct census *census, struct volume *volume);

/* Waits out a holder that has died, and fails with EBUSY for one that is alive. */
int volume_await_vacancy(struct census *census, struct volume *volume, struct error *err);

#endif
