/* Counts an export's damaged blocks, and tells the operator of them. */
#ifndef JBOD_MIRROR_DAMAGE_H
#define JBOD_MIRROR_DAMAGE_H

#include "writer/writer.h"

struct damage {
    const struct writer *writer;
    _Atomic uint64_t healed, lost; /* In sum blocks. */
    _Atomic uint64_t known[1024];  /* A lost block that is met again counts once. */
};

/* The offsets are within the member's JBOD. */
void damage_note_healed(struct damage *damage, const char *member, uint64_t offset,
                        uint64_t length);
void damage_note_lost(struct damage *damage, uint32_t part, const char *member, uint64_t offset);

#endif
