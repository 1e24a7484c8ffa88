/* Notices that a client's ops make sense only in another known dialect.
 *
 * Each dialect reads every op. An unknown command or a bit outside its fields rules it out. A field
 * that is legal but contradicts the ops before it is an oddity, which tells apart dialects that
 * have their fields in the same bits. */
#ifndef JBOD_WIRE_HINT_H
#define JBOD_WIRE_HINT_H

#include "wire/dialect.h"

enum { KNOWN_DIALECTS = 7 };

struct reading {
    struct dialect dialect;
    bool ruled_out;
    unsigned oddities;
    unsigned disk, announced_block; /* Of the last SEEK_TO_DISK. */
    unsigned first_block, block;    /* The position after the last seek, and now. */
};

struct hint {
    struct reading own, others[KNOWN_DIALECTS];
    unsigned ops, ops_in_doubt;
    bool is_over;
};

/* The results below are sets of known dialects, a bit for each. All but one are empty. */
void hint_init(struct hint *hint, const struct dialect *own);
void hint_keep_framing(struct hint *hint, enum framing framing);
unsigned hint_observe(struct hint *hint, uint32_t op, bool has_block);
/* The best guess, when no more ops will come. */
unsigned hint_finish(struct hint *hint);
/* For the first bytes of a connection, which may be a packet in the other framing. */
unsigned hint_check_framing(struct hint *hint, const uint8_t *bytes, size_t size);

struct hint_names {
    char text[KNOWN_DIALECTS * 20];
};

/* "len8-12-8-0 or info5-12-8-0" */
struct hint_names hint_format(unsigned dialects);

#endif
