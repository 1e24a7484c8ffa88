/* The supervisor's state machine. nbdkit can die or be replaced, and the mounted device must not
 * notice. The kernel holds requests back while it has no socket, so the supervisor starts one
 * nbdkit after another, and gives the kernel a socket to each.
 *
 *                      nbdkit listens              a restart, or the socket closes
 *     --> STARTING ---------------------> SERVING ---------------------------------> STOPPING
 *          ^    |                            |                                           |
 *    after |    | nbdkit exits               | nbdkit dies                  nbdkit exits |
 *  a delay |    v                            |                                           |
 *         WAITING <--------------------------+-------------------------------------------+
 *            |
 *            | nbdkit says "cannot resume", or reconnect= has passed
 *            v
 *          FAILED    Requests get errors. The device keeps its number until it is detached.
 *
 * Not drawn:
 * - STARTING leads to STOPPING if the kernel cannot be given the new nbdkit's socket.
 * - SERVING leads to FAILED if nbdkit dies in the middle of a resize; see resize.h.
 * - Any state leads to FAILED if the machine shuts down without the servers.
 * - Any state leads to DONE when the device is detached, or the first nbdkit does not serve.
 *
 * The kernel gets a new socket only after the old nbdkit is gone. Otherwise a write that the old
 * one had begun could land on top of a later one. */
#ifndef JBOD_ATTACH_LIFECYCLE_H
#define JBOD_ATTACH_LIFECYCLE_H

#include "attach/alarm.h"
#include "attach/child.h"
#include "attach/shutdown.h"
#include "attach/supervisor.h"
#include "attach/timer.h"

enum state { STARTING, SERVING, STOPPING, WAITING, FAILED, DONE };

struct supervisor {
    const struct supervisor_hooks *hooks;
    struct record record;
    struct command_line command;
    enum state state;
    int wanted_index; /* From --device, or ANY_DEVICE. */
    int signals, listener;
    struct request_timer timer;
    int reservation; /* Holds a failed device open, so that no one else gets its number. */

    /* About the present nbdkit. */
    struct child child;
    struct channel channel; /* Our copy of the kernel's socket, which is open only in SERVING. */
    uint64_t capacity;      /* How far the device can grow on that socket. */
    bool has_served, has_noticed_signal;
    bool is_planned;      /* It is ending because a restart was asked for. */
    struct error trouble; /* Why the kernel did not get its socket, if `code` is set. */

    /* These are now_ms() values. At `end_by`, in DONE, an nbdkit that still runs is killed. */
    int64_t began_at, served_from, lost_at, next_start, next_tick, end_by;
    int64_t next_resize; /* When to try again to give the device its volume's size, or 0. */
    int64_t back_off;    /* The last delay before a start. */

    struct process closer;   /* See shutdown_start_closer. */
    struct process releaser; /* See orders.c. */
    struct shutdown_watch watch;
    struct alarm alarm;
    struct error outcome; /* Why the attachment was not made, if `code` is set. */
};

static inline bool is_attached(const struct supervisor *self)
{
    return self->record.phase != PHASE_STARTING;
}

/* `why` may be empty. */
void lifecycle_log(const struct supervisor *self, const char *what, const char *why);
void lifecycle_save(struct supervisor *self);
/* From then on the kernel holds requests back, and no answer of this nbdkit can reach it. */
void lifecycle_drop_channel(struct supervisor *self);

/* To STARTING, at first or from WAITING. */
void lifecycle_start_child(struct supervisor *self);
/* From STARTING to SERVING once nbdkit listens, or to DONE if the device was disconnected. */
void lifecycle_serve(struct supervisor *self);
/* From SERVING to STOPPING. */
void lifecycle_restart(struct supervisor *self, const char *reason);
/* From SERVING to STOPPING, or to DONE if the device was disconnected. */
void lifecycle_notice_lost_channel(struct supervisor *self);
/* To WAITING, if nbdkit has ended. */
void lifecycle_collect_child(struct supervisor *self);
/* To FAILED. */
void lifecycle_fail(struct supervisor *self, const char *reason);
/* To DONE. nbdkit gets `patience_ms`, or FOREVER, for its last flush. */
void lifecycle_finish(struct supervisor *self, int64_t patience_ms);
/* To DONE, before the device is attached. */
void lifecycle_abort_attach(struct supervisor *self, const struct error *why);

#endif
