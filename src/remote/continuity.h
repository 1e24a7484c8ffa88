/* Decides whether the JBOD at the end of a new link still has the data of the last one. */
#ifndef JBOD_REMOTE_CONTINUITY_H
#define JBOD_REMOTE_CONTINUITY_H

#include "link/ledger.h"
#include "link/link.h"

struct continuity {
    struct id client;      /* This side's name, as a writer. */
    struct id named_for;   /* The server process for which that name was chosen. */
    bool has_written;      /* A change under that name was acknowledged. */
    struct ext_info info;  /* From the last link. */
    struct ledger *ledger; /* For a vendor server only. */
};

/* Claims or mounts the JBOD and takes it as it is. */
int continuity_begin(struct continuity *continuity, struct link *link, struct error *err);
/* Claims the JBOD again, or fails with ESTALE. The caller then updates `info`. */
int continuity_resume(struct continuity *continuity, struct link *link, struct error *err);
void continuity_end(struct continuity *continuity);

#endif
