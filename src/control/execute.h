/* Carries out an operator's request, wherever it came from: the control socket, a pool server that
 * relays it, or jbodctl itself while it holds a volume. */
#ifndef JBOD_CONTROL_EXECUTE_H
#define JBOD_CONTROL_EXECUTE_H

#include "control/message.h"
#include "export/stack.h"

struct control_subject {
    struct stack *stack;
    struct block *snapshots; /* The stack's snapshot layer, or NULL. */
    /* Optional: flushes, and has the export end soon. It refuses one that is in use, unless forced.
     */
    int (*release)(void *context, bool force, struct error *err);
    /* Optional: returns once the kernel's device has the stack's new size. */
    int (*resize_device)(void *context, struct error *err);
    /* Optional: freezes the filesystems that are mounted from the export, and sets `*is_frozen` if
     * there are any. Then `thaw` follows, which fails if they were thawed before their time. */
    int (*freeze)(void *context, bool *is_frozen, struct error *err);
    int (*thaw)(void *context, struct error *err);
    void *context;
};

struct control_caller {
    /* Takes each message of progress or of a finding, and releases it. Returning false, or setting
     * `*stopping`, interrupts a scrub. */
    bool (*tell)(void *context, json_object *message);
    void *context;
    const atomic_bool *stopping;
};

/* Both return the last message, which has "result" or "error"; or NULL without memory. */
json_object *control_execute(const struct control_subject *subject,
                             const struct control_request *request,
                             const struct control_caller *caller);
json_object *control_refusal(const struct error *why);

#endif
