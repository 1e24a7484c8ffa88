/* When nbdkit dies under a mounted device, a new nbdkit can serve the same NBD client. That
 * client believes in every write that was acknowledged, so the new one may go on only if none
 * can be missing. The handover file tells it: what each JBOD looked like, and whether the
 * predecessor held data that died with it.
 *
 * A killed process saves nothing, so the file is a shared mapping of struct handover, and each
 * flag is set before the change that it stands for is acknowledged. The reader may be a later
 * release, so a new layout needs a new version, and a way to read the old one. */
#ifndef JBOD_WRITER_HANDOVER_H
#define JBOD_WRITER_HANDOVER_H

#include "writer/continuity.h"

enum { HANDOVER_SLOTS = 64, HANDOVER_VERSION = 2 };

/* One JBOD that the predecessor knew. */
struct handover_slot {
    struct address address;
    atomic_bool used, spare;
    struct continuity continuity;
    struct known_signatures known_signatures;
};

struct handover {
    char magic[8];
    uint32_t version;
    atomic_bool has_served, deposed;
    atomic_bool has_lost_writes; /* A flush has failed for a lost write, so no nbdkit may resume. */
    _Alignas(8) _Atomic uint64_t dirty_lines; /* Of its write-back cache. */
    struct id array;                          /* None for a raw JBOD. */
    struct handover_slot slots[HANDOVER_SLOTS];
    /* Version 1 ends here. For each slot: whether that member has every acknowledged write. Its
     * own label cannot say, since the others may have gone on without it. */
    atomic_bool is_current[HANDOVER_SLOTS];
};

/* Creates the file if need be, and locks it for as long as this process or a child has it. */
int handover_map(const char *path, struct handover **handover, struct error *err);

/* Sets `*is_resuming` if a predecessor has served a client, and fails if acknowledged writes may
 * have died with it. Without a predecessor, it clears the record. */
int handover_inherit(struct handover *handover, bool *is_resuming, struct error *err);

/* Finds the slot of that address, or takes a vacant one. Returns NULL if there is none, or if
 * `handover` is NULL. */
struct handover_slot *handover_take_slot(struct handover *handover, const struct address *address);
/* Makes the slot vacant, unless it is NULL. */
void handover_free_slot(struct handover_slot *slot);

/* Turns the reason in `err` into the final refusal that a supervisor looks for. */
int handover_refuse(struct error *err);

#endif
