#include "integrity/summary.h"

#include "util/numbers.h"
#include "util/seal.h"

#include <assert.h>

enum { MAGIC_SIZE = 8, FORMAT_VERSION = 2, LEAST_REGION_PAGES = 4 };
static const char MAGIC[] = "JBODSUMS";

uint64_t pages_for(uint64_t data_size)
{
    return divide_up(divide_up(data_size, SUM_BLOCK), PAGE_BLOCKS);
}

uint64_t region_blocks_for(uint64_t data_size)
{
    uint64_t pages = LEAST_REGION_PAGES;
    while (pages * REGIONS < pages_for(data_size))
        pages *= 2;
    return pages * PAGE_BLOCKS;
}

void summary_encode(const struct summary *summary, uint8_t bytes[SUMMARY_SIZE])
{
    uint8_t *at = memset(bytes, 0, SUMMARY_SIZE);
    put_bytes(&at, MAGIC_SIZE, MAGIC);
    put_number(&at, 4, FORMAT_VERSION);
    put_number(&at, 4, summary->blanked);
    put_number(&at, 8, summary->sequence);
    put_number(&at, 8, summary->size);
    put_number(&at, 8, summary->salt);
    put_number(&at, 8, summary->epoch);
    put_number(&at, 8, summary->known_pages);
    put_bytes(&at, sizeof summary->unsettled, &summary->unsettled);
    put_bytes(&at, sizeof summary->suspect, &summary->suspect);
    put_bytes(&at, sizeof summary->in_doubt, &summary->in_doubt);
    for (size_t i = 0; i < INTEGRITY_MAX_DISKS; i++) {
        put_number(&at, 8, summary->disks[i].sentinel);
        put_number(&at, 8, summary->disks[i].mtime);
    }
    put_number(&at, 4, summary->lists_overwrites);
    put_number(&at, 4, summary->fresh_since);
    for (size_t i = 0; i < OVERWRITE_RANGES; i++) {
        put_number(&at, 8, summary->overwrites[i].first);
        put_number(&at, 4, summary->overwrites[i].count);
    }
    assert(at <= bytes + SUMMARY_SIZE - sizeof(uint64_t));
    seal(bytes, SUMMARY_SIZE);
}

/* Returns EBADMSG, without a message, for a slot that is torn or damaged. */
static int decode_slot(const uint8_t *at, struct summary *summary, struct error *err)
{
    if (!is_sealed(at, SUMMARY_SIZE) || !get_magic(&at, MAGIC_SIZE, MAGIC))
        return EBADMSG;
    unsigned version = (unsigned)get_number(&at, 4);
    if (version != FORMAT_VERSION)
        return FAIL(err, ENOTSUP, "format version %u is unknown to this release", version);
    *summary = (struct summary){.blanked = get_number(&at, 4) & 1};
    summary->sequence = get_number(&at, 8);
    summary->size = get_number(&at, 8);
    summary->salt = get_number(&at, 8);
    summary->epoch = get_number(&at, 8);
    summary->known_pages = get_number(&at, 8);
    get_bytes(&at, sizeof summary->unsettled, &summary->unsettled);
    get_bytes(&at, sizeof summary->suspect, &summary->suspect);
    get_bytes(&at, sizeof summary->in_doubt, &summary->in_doubt);
    bool sound = summary->size && summary->size <= INT64_MAX &&
                 summary->known_pages <= pages_for(summary->size);
    for (size_t i = 0; i < INTEGRITY_MAX_DISKS; i++) {
        summary->disks[i].sentinel = get_number(&at, 8);
        summary->disks[i].mtime = get_number(&at, 8);
        sound &= summary->disks[i].sentinel <= summary->size;
    }
    summary->lists_overwrites = get_number(&at, 4) & 1;
    summary->fresh_since = (uint32_t)get_number(&at, 4);
    for (size_t i = 0; i < OVERWRITE_RANGES; i++) {
        struct overwrite_range *range = &summary->overwrites[i];
        range->first = get_number(&at, 8);
        range->count = (uint32_t)get_number(&at, 4);
        sound &= range_fits(range->first, range->count, divide_up(summary->size, SUM_BLOCK));
    }
    return sound ? 0 : EBADMSG;
}

int summary_decode(const uint8_t slots[PAGES_START], struct summary *summary, struct error *err)
{
    bool found = false;
    for (const uint8_t *slot = slots; slot < slots + PAGES_START; slot += SUMMARY_SIZE) {
        struct summary candidate;
        int rc = decode_slot(slot, &candidate, err);
        if (rc && rc != EBADMSG)
            return rc;
        if (!rc && (!found || candidate.sequence > summary->sequence))
            *summary = candidate;
        found |= !rc;
    }
    return found ? 0 : FAIL(err, EBADMSG, "it is damaged, or holds no checksums");
}

/* Renumbers a set for regions of twice the size. */
static void halve(struct region_set *set)
{
    struct region_set halved = {0};
    for (uint64_t region = 0; region < REGIONS; region++)
        if (region_is_in(set, region))
            region_add(&halved, region / 2);
    *set = halved;
}

void summary_grow(struct summary *summary, uint64_t size)
{
    for (uint64_t blocks = region_blocks_for(summary->size); blocks < region_blocks_for(size);
         blocks *= 2) {
        halve(&summary->unsettled);
        halve(&summary->suspect);
        halve(&summary->in_doubt);
    }
    summary->size = size;
}
