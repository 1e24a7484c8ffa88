#include "link/known_signatures.h"

#include <string.h>

static bool same(const struct signature *a, const struct signature *b)
{
    return memcmp(a, b, sizeof *a) == 0;
}

void known_signatures_reset(struct known_signatures *known_signatures,
                            const struct signature found[CLASSIC_BLOCKS])
{
    memcpy(known_signatures->confirmed, found, sizeof known_signatures->confirmed);
    memcpy(known_signatures->sent, found, sizeof known_signatures->sent);
    memset(known_signatures->undefined, 0, sizeof known_signatures->undefined);
}

unsigned known_signatures_count_changes(const struct known_signatures *known_signatures,
                                        const struct signature found[CLASSIC_BLOCKS])
{
    unsigned changes = 0;
    for (size_t i = 0; i < CLASSIC_BLOCKS; i++)
        changes += !known_signatures->undefined[i] &&
                   !same(&found[i], &known_signatures->confirmed[i]) &&
                   !same(&found[i], &known_signatures->sent[i]);
    return changes;
}

bool known_signatures_is_blank(const struct known_signatures *known_signatures)
{
    static const uint8_t ZEROS[CLASSIC_BLOCK_SIZE];
    struct signature blank;
    struct error ignored;
    bool is_blank = !signature_of(ZEROS, &blank, &ignored);
    for (size_t i = 0; is_blank && i < CLASSIC_BLOCKS; i++)
        is_blank = same(&known_signatures->confirmed[i], &blank);
    return is_blank;
}

void known_signatures_note_sent(struct known_signatures *known_signatures, unsigned first,
                                unsigned count, const uint8_t *blocks)
{
    struct error ignored;
    for (size_t i = 0; i < count; i++)
        if (signature_of(blocks + i * CLASSIC_BLOCK_SIZE, &known_signatures->sent[first + i],
                         &ignored))
            known_signatures->undefined[first + i] = true;
}

void known_signatures_note_answer(struct known_signatures *known_signatures, unsigned first,
                                  unsigned count, bool succeeded)
{
    for (size_t i = first; i < first + count; i++) {
        known_signatures->confirmed[i] = known_signatures->sent[i];
        known_signatures->undefined[i] = !succeeded;
    }
}
