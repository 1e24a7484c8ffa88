/* Decides whether the JBOD at the end of a new link still has the data of the last one.
 *
 * Our server remembers its last writer as a name and a count. This client keeps its name and
 * raises the count now and then, so another name means a successor, and a lower count a restore. */
#ifndef JBOD_WRITER_CONTINUITY_H
#define JBOD_WRITER_CONTINUITY_H

#include "link/known_signatures.h"
#include "link/link.h"

/* Part of the handover file, so it holds no pointers. */
struct continuity {
    struct id identity, first_writer; /* As they were found. */
    struct id boot, host_boot;        /* Of the server that has the unflushed changes. */
    _Atomic uint64_t size;            /* In use; the JBOD may have grown. */
    uint64_t name, count, claimed_count;
    uint64_t recorded_count; /* The server is known to have reached it, if `has_written`. */
    atomic_bool has_begun, is_classic, has_written;
    atomic_bool has_unflushed, has_unreported_loss;
    atomic_bool is_broken; /* It was begun anew, and no label yet says what it may lack. */
};

/* Claims or mounts the JBOD and takes it as it is. `known_signatures` is for a vendor server, and
 * `flags` are those of a claim. */
int continuity_begin(struct continuity *continuity, struct known_signatures *known_signatures,
                     struct link *link, uint64_t name, unsigned flags, struct error *err);
/* Claims the JBOD again. Fails with EOWNERDEAD if it names an unknown writer, and with ESTALE if
 * it differs in another way. */
int continuity_resume(struct continuity *continuity, struct known_signatures *known_signatures,
                      struct link *link, unsigned flags, struct error *err);
void continuity_note_boot(struct continuity *continuity, const struct link *link);
void continuity_note_change(struct continuity *continuity, const struct link *link);
void continuity_note_mark(struct continuity *continuity, uint64_t count);

#endif
