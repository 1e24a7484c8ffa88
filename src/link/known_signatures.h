/* The signature of every block of a vendor server, as this client last knew it. Such a server has
 * no identity, so this is the only way to recognise its data after a reconnection. */
#ifndef JBOD_LINK_KNOWN_SIGNATURES_H
#define JBOD_LINK_KNOWN_SIGNATURES_H

#include "wire/signature.h"

struct known_signatures {
    struct signature confirmed[CLASSIC_BLOCKS];
    struct signature sent[CLASSIC_BLOCKS]; /* Differs while a write is unanswered. */
    bool undefined[CLASSIC_BLOCKS];        /* A write failed, so anything may be there. */
};

void known_signatures_reset(struct known_signatures *known_signatures,
                            const struct signature found[CLASSIC_BLOCKS]);
/* Counts the blocks that this client's own writes cannot explain. */
unsigned known_signatures_count_changes(const struct known_signatures *known_signatures,
                                        const struct signature found[CLASSIC_BLOCKS]);
bool known_signatures_is_blank(const struct known_signatures *known_signatures);

void known_signatures_note_sent(struct known_signatures *known_signatures, unsigned first,
                                unsigned count, const uint8_t *blocks);
void known_signatures_note_answer(struct known_signatures *known_signatures, unsigned first,
                                  unsigned count, bool succeeded);

#endif
