#include "link/ledger.h"

#include <string.h>

static bool same(const struct signature *a, const struct signature *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

void ledger_reset(struct ledger *ledger, const struct signature found[CLASSIC_BLOCKS])
{
    memcpy(ledger->confirmed, found, sizeof ledger->confirmed);
    memcpy(ledger->sent, found, sizeof ledger->sent);
    memset(ledger->undefined, 0, sizeof ledger->undefined);
}

unsigned ledger_count_changes(const struct ledger *ledger,
                              const struct signature found[CLASSIC_BLOCKS])
{
    unsigned changes = 0;
    for (size_t i = 0; i < CLASSIC_BLOCKS; i++)
        changes += !ledger->undefined[i] && !same(&found[i], &ledger->confirmed[i]) &&
                   !same(&found[i], &ledger->sent[i]);
    return changes;
}

bool ledger_is_blank(const struct ledger *ledger)
{
    static const uint8_t ZEROS[CLASSIC_BLOCK_SIZE];
    struct signature blank;
    struct error ignored;
    bool is_blank = !signature_of(ZEROS, &blank, &ignored);
    for (size_t i = 0; is_blank && i < CLASSIC_BLOCKS; i++)
        is_blank = same(&ledger->confirmed[i], &blank);
    return is_blank;
}

void ledger_note_sent(struct ledger *ledger, unsigned first, unsigned count, const uint8_t *blocks)
{
    struct error ignored;
    for (size_t i = 0; i < count; i++)
        if (signature_of(blocks + i * CLASSIC_BLOCK_SIZE, &ledger->sent[first + i], &ignored))
            ledger->undefined[first + i] = true;
}

void ledger_note_answer(struct ledger *ledger, unsigned first, unsigned count, bool succeeded)
{
    for (size_t i = first; i < first + count; i++) {
        ledger->confirmed[i] = ledger->sent[i];
        ledger->undefined[i] = !succeeded;
    }
}
