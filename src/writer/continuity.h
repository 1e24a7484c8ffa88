/* A server that answers at the same address may not have the same data: it may have restarted
 * blank, been restored from a backup, or served another writer. Continuity is what a remote
 * remembers in order to tell.
 *
 * Our server has an identity, and records its last writer as a name and a count. A writer keeps
 * its name, and raises the count now and then. If writer W left the JBOD at count 7, then on its
 * return:
 *
 *     another identity     these are other disks, or blank ones    ESTALE
 *     W, 7 or more         the data is the same
 *     W, below 7           the JBOD was restored                   ESTALE
 *     an unknown name      a successor has been there              EOWNERDEAD
 *
 * For an array's member an unknown name only refuses that member; its label decides about deposal.
 * A vendor server records nothing, so it is recognised by the signatures of all its blocks. */
#ifndef JBOD_WRITER_CONTINUITY_H
#define JBOD_WRITER_CONTINUITY_H

#include "link/known_signatures.h"
#include "link/link.h"

/* This is part of the handover file, so it holds no pointers and its layout is fixed. */
struct continuity {
    struct id identity, first_writer;  /* As the first link found them. */
    struct id boot;                    /* The server process that has the unflushed changes. */
    struct id host_boot;               /* The boot of its machine. */
    _Alignas(8) _Atomic uint64_t size; /* The bytes in use; the JBOD may have grown beyond them. */
    uint64_t name;                     /* Under which this writer claims the JBOD. */
    uint64_t count, claimed_count;     /* The highest count sent, and that of the last claim. */
    uint64_t recorded_count; /* If `has_written`: the server is known to have this count. */
    atomic_bool has_begun, is_classic, has_written;
    atomic_bool has_unflushed;       /* Some acknowledged change is not yet durable. */
    atomic_bool has_unreported_loss; /* See struct loss in remote/internal.h. */
    /* Set while an array opens a member without checking its continuity, until the labels say
     * whether it is in sync. A new nbdkit that finds this set does not serve from the member. */
    atomic_bool may_lack_writes;
};

/* Claims or mounts the JBOD and takes it as it is. `known_signatures` is for a vendor server, and
 * `flags` are those of a claim. */
int continuity_begin(struct continuity *continuity, struct known_signatures *known_signatures,
                     struct link *link, uint64_t name, unsigned flags, struct error *err);
/* Claims the JBOD again. Fails with EOWNERDEAD if it names an unknown writer, and with ESTALE if
 * it differs in another way. */
int continuity_resume(struct continuity *continuity, struct known_signatures *known_signatures,
                      struct link *link, unsigned flags, struct error *err);
/* These record that a link is in service, that it acknowledged a change, and that it
 * acknowledged a MARK. */
void continuity_note_boot(struct continuity *continuity, const struct link *link);
void continuity_note_change(struct continuity *continuity, const struct link *link);
void continuity_note_mark(struct continuity *continuity, uint64_t count);

#endif
