/* What one nbdkit leaves, at every moment, for another that may have to serve the same NBD client.
 * It lives in a shared mapping, so it outlasts a kill, and each flag is set before the change that
 * it stands for is acknowledged. The successor may be a later release: a new layout needs a new
 * version, and a way to read this one. */
#ifndef JBOD_WRITER_HANDOVER_H
#define JBOD_WRITER_HANDOVER_H

#include "writer/continuity.h"

enum { HANDOVER_PLACES = 64, HANDOVER_VERSION = 1 };

/* One JBOD that the predecessor knew. */
struct handover_place {
    struct address address;
    atomic_bool used, spare;
    struct continuity continuity;
    struct known_signatures known_signatures;
};

struct handover {
    char magic[8];
    uint32_t version;
    atomic_bool has_served, deposed, has_lost_writes;
    _Atomic uint64_t dirty_lines; /* Of its write-back cache. */
    struct id array;              /* None for a raw JBOD. */
    struct handover_place places[HANDOVER_PLACES];
};

/* Creates the file if need be, and locks it for as long as this process or a child has it. */
int handover_map(const char *path, struct handover **handover, struct error *err);

/* Fails if the predecessor may have taken writes with it. With none, it starts the record anew. */
int handover_inherit(struct handover *handover, bool *is_resuming, struct error *err);

/* These do nothing, and the first returns NULL, if `handover` or `place` is NULL. */
struct handover_place *handover_take_place(struct handover *handover,
                                           const struct address *address);
void handover_leave_place(struct handover_place *place);

/* Turns the reason in `err` into the final refusal that a supervisor looks for. */
int handover_refuse(struct error *err);

#endif
