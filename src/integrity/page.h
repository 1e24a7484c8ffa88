/* The bytes of one page of the table; table.c draws them. A frozen layer keeps the table that it
 * had as a volume's head. No crash can come between its data and sums any more, so these few
 * functions are all that it needs. */
#ifndef JBOD_INTEGRITY_PAGE_H
#define JBOD_INTEGRITY_PAGE_H

#include "block/inspection.h"
#include "integrity/sum.h"
#include "integrity/summary.h"

#include <endian.h>
#include <string.h>

enum {
    STATES_AT = 8 * PAGE_BLOCKS,
    ENTRIES_SIZE = STATES_AT + PAGE_BLOCKS,
    EPOCH_AT = PAGE_BYTES - 16, /* One word: the upper half of the epoch, and then the tick. */
    SEAL_AT = PAGE_BYTES - 8,
    STATE_FLAG = 0x80, /* Added to the state of an entry that is suspect or fresh. */
};

static inline uint64_t get_word(const uint8_t *at)
{
    uint64_t word;
    memcpy(&word, at, sizeof word);
    return be64toh(word);
}

static inline void put_word(uint8_t *at, uint64_t value)
{
    uint64_t word = htobe64(value);
    memcpy(at, &word, sizeof word);
}

/* It includes the page's number, so a page that was written to the wrong place is refused. */
static inline uint64_t page_seal(uint64_t salt, uint64_t number, const uint8_t *page)
{
    return sum_of(page, SEAL_AT) ^ salt ^ number;
}

/* Returns false if the page is damaged. Its entries then say so, and keep their sums. */
bool page_check(uint64_t salt, uint64_t number, uint8_t page[PAGE_BYTES]);
/* For data that began as zeros, where a block that never got a sum still is. A block that is
 * unreadable may yet match its sum, unless that is 0. */
struct block_sum page_get(const uint8_t page[PAGE_BYTES], size_t index, uint64_t zero_sum);
void page_put(uint8_t page[PAGE_BYTES], size_t index, uint64_t zero_sum, struct block_sum sum);
/* Seals it, or makes it absent if it describes only zeros. */
void page_finish(uint64_t salt, uint64_t number, uint8_t page[PAGE_BYTES]);

#endif
