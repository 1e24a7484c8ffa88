/* A connection can break and a server can restart, but a filesystem above cannot take an error
 * for that. A remote is one JBOD as a block that outlasts its links. Requests wait while its
 * connector thread makes a new link, and go on only if the JBOD still holds the same data
 * (connector.c). Changes that a restarted server may have dropped are sent again (backlog.h),
 * and if that is not possible the next flush fails (struct loss in internal.h). */
#ifndef JBOD_REMOTE_REMOTE_H
#define JBOD_REMOTE_REMOTE_H

#include "block/block.h"
#include "writer/writer.h"

enum { DEFAULT_RECONNECT_MS = 20000 };
#define RECONNECT_FOREVER (INT64_C(1) << 42) /* Over a century, yet safe to add to a clock. */

struct remote_options {
    struct target target;
    int64_t reconnect_ms;       /* How long after an outage begins requests still wait. */
    struct writer *writer;      /* Outlives the remote. */
    struct handover_slot *slot; /* Optional: where in the handover file its continuity is kept. */
    /* Optional. An array's member has a label, which says more about a returning JBOD than its
     * server can. This looks at it, and fails with EOWNERDEAD if a successor has written it and
     * with ESTALE if it is older than before. Without a judge, any unknown writer is a
     * successor. */
    int (*judge)(void *context, struct block *jbod, struct error *err);
    void *judge_context;
};

/* state.c draws these states. */
enum remote_state {
    REMOTE_UP,
    REMOTE_DOWN,
    REMOTE_REFUSED, /* The JBOD answers with other data, or the writer has been deposed. */
};

struct remote_report {
    enum remote_state state;
    bool extension, summed, durable;
    uint64_t retained; /* The memory that the backlog uses. */
    struct dialect dialect;
    uint64_t errors, reconnections;
    unsigned lanes;
    bool uses_local_socket;
    struct jbod_space space;
    bool is_low_on_space, is_full;
    bool has_lost_writes; /* And no client's flush has failed for that yet. */
    struct error why;     /* Why it is not up, or else one of those two. */
};

/* Claims or mounts the JBOD. No thread runs until remote_start, so a fork may come between.
 * `cancel` is optional and applies to this call only. */
int remote_open(const struct remote_options *options, const atomic_bool *cancel,
                struct block **remote, struct error *err);
/* Fails with the reason if this process took over from a predecessor, and a change that the
 * predecessor acknowledged may be missing from this JBOD. */
int remote_check_inheritance(struct block *remote, struct error *err);
/* Whether the JBOD's files were changed while its server was stopped, and no writer has accepted
 * that since. */
bool remote_is_modified(struct block *remote);
/* Call this once the labels say whether the member is in sync. From then on they tell the next
 * nbdkit what the member lacks, so the two findings above are cleared. */
void remote_note_labelled(struct block *remote);
/* Records this writer on the JBOD, which deposes any earlier one. */
int remote_mark(struct block *remote, struct error *err);
/* Flushes the changes that earlier writers left unflushed. They are not in this writer's
 * backlog, so it could not send them again after a power cut. */
void remote_flush_inheritance(struct block *remote);
/* The size that the server offers, which may have grown beyond the block's. */
uint64_t remote_capacity(struct block *remote);
/* A volume's JBOD grows in service, so this asks its server. For any other it does nothing. */
int remote_refresh_capacity(struct block *remote, struct error *err);
/* Takes that much of the capacity into use. */
void remote_resize(struct block *remote, uint64_t size);
/* A raw JBOD has no room for a label, so this has the server put `header` before its bytes. That
 * makes it another JBOD: the remote is REFUSED afterwards, and may be after ENOTCONN too. With a
 * NULL `header`, this only asks whether the server could do it. */
int remote_prepend(struct block *remote, const void *header, size_t size, struct error *err);
/* Whether remote_prepend was sent, and the JBOD has not been seen unchanged since. */
bool remote_may_have_header(struct block *remote);
/* Has the server drop that header, with the same effect. ENOTSUP means that it has none. */
int remote_strip(struct block *remote, struct error *err);
/* Goes on at `address` if that is the same JBOD with the same data, and fails with ESTALE if it is
 * not. After any failure the remote stays where it was. It must be started, and one thread at a
 * time may call this. */
int remote_move(struct block *remote, const struct address *address, struct error *err);
/* Where it is now. The result stays valid until the remote is closed. */
const struct address *remote_address(struct block *remote);
/* Fails with ENOSPC if the server has refused a change for lack of room, and still would. Nobody
 * else may be changing the JBOD. With `will_shrink` the caller is about to free room, and the
 * refusal is forgotten. */
int remote_check_room(struct block *remote, bool will_shrink, struct error *err);
/* The bytes that a server keeps for its clients; see link/extension.h. */
int remote_read_note(struct block *remote, uint8_t note[EXT_NOTE_SIZE], struct error *err);
int remote_write_note(struct block *remote, const uint8_t note[EXT_NOTE_SIZE], struct error *err);
/* As extension_link_call_layers. It is not sent again if the link breaks, and does not wait for
 * one. */
int remote_call_layers(struct block *remote, const void *request, size_t size, void *reply,
                       size_t *reply_size, const atomic_bool *dispensable, struct error *err);
/* Ends the remote's threads and its link. Requests then fail with ESTALE, until it is closed. */
void remote_retire(struct block *remote);
/* Starts the connector and flusher threads. */
int remote_start(struct block *remote, struct error *err);
/* The id of its pool server, or none. */
struct id remote_server(struct block *remote);
/* Gives up the memory and the connections that only a busy remote needs. Never waits. */
void remote_shed(struct block *remote);
/* Call it when the writer has stopped resting. */
void remote_wake(struct block *remote);

void remote_report(struct block *remote, struct remote_report *report);

#endif
