#include "integrity/page.h"

#include "integrity/internal.h"
#include "util/bytes.h"

bool page_check(uint64_t salt, uint64_t number, uint8_t page[PAGE_BYTES])
{
    if (is_all_zero(page, PAGE_BYTES) || get_word(page + SEAL_AT) == page_seal(salt, number, page))
        return true;
    memset(page + STATES_AT, ENTRY_UNPROVEN, PAGE_BLOCKS);
    return false;
}

struct block_sum page_get(const uint8_t page[PAGE_BYTES], size_t index, uint64_t zero_sum)
{
    unsigned state = page[STATES_AT + index] & ~STATE_FLAG;
    uint64_t stored = get_word(page + 8 * index);
    if (state == ENTRY_UNKNOWN)
        return (struct block_sum){zero_sum, SUM_RECORDED};
    if (state == ENTRY_LOST || stored == UINT64_MAX)
        return (struct block_sum){0, SUM_UNREADABLE};
    return (struct block_sum){stored ^ zero_sum,
                              state < ENTRY_DAMAGED ? SUM_RECORDED : SUM_UNREADABLE};
}

void page_put(uint8_t page[PAGE_BYTES], size_t index, uint64_t zero_sum, struct block_sum sum)
{
    bool is_readable = sum.state != SUM_UNREADABLE, is_lost = !is_readable && !sum.value;
    put_word(page + 8 * index, is_lost ? UINT64_MAX : sum.value ^ zero_sum);
    page[STATES_AT + index] = is_readable ? ENTRY_GOOD : is_lost ? ENTRY_LOST : ENTRY_UNPROVEN;
}

void page_finish(uint64_t salt, uint64_t number, uint8_t page[PAGE_BYTES])
{
    for (size_t i = 0; i < PAGE_BLOCKS; i++)
        page[STATES_AT + i] &= (uint8_t)~STATE_FLAG;
    if (is_all_zero(page, ENTRIES_SIZE))
        memset(page, 0, PAGE_BYTES);
    else
        put_word(page + SEAL_AT, page_seal(salt, number, page));
}
