/* The signature of every block of a vendor server, as this client last knew it. Such a server has
 * no identity, so this is the only way to recognise its data after a reconnection. */
#ifndef JBOD_LINK_LEDGER_H
#define JBOD_LINK_LEDGER_H

#include "wire/signature.h"

struct ledger {
    struct signature confirmed[CLASSIC_BLOCKS];
    struct signature sent[CLASSIC_BLOCKS]; /* Differs while a write is unanswered. */
    bool undefined[CLASSIC_BLOCKS];        /* A write failed, so anything may be there. */
};

void ledger_reset(struct ledger *ledger, const struct signature found[CLASSIC_BLOCKS]);
/* Counts the blocks that this client's own writes cannot explain. */
unsigned ledger_count_changes(const struct ledger *ledger,
                              const struct signature found[CLASSIC_BLOCKS]);
bool ledger_is_blank(const struct ledger *ledger);

void ledger_note_sent(struct ledger *ledger, unsigned first, unsigned count, const uint8_t *blocks);
void ledger_note_answer(struct ledger *ledger, unsigned first, unsigned count, bool succeeded);

#endif
